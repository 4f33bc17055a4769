"""Algorithm 3 against random-only for the paper's 1,000 steps, which fill its window.

It runs the smallest unconstrained CUTEst problems from d = 11 up, with three seeds.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections import defaultdict

import numpy as np

from .common import print_table
from .ratios import BANDS, ratio, run_all

STEPS, SEEDS, CLEAR = 1000, 3, 0.01
PAIR = ("paper, random-only", "paper")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20)
    count, bands = parser.parse_args().problems, defaultdict(list)
    warnings.simplefilter("ignore")
    from .problems import cutest  # takes minutes

    problems = sorted(cutest.unconstrained(11, 1000).items(), key=lambda pair: pair[1].y0.size)
    for key, problem in problems[:count]:
        d, functions = problem.y0.size, cutest.objective(problem)
        (_, largest), shares = next(band for band in BANDS.items() if d <= band[0][1])
        for share in shares:
            p = math.ceil(share * d)
            cases = [run_all(key, functions, PAIR, p, STEPS, seed) for seed in range(SEEDS)]
            lead = np.median([case[PAIR[0]]["end"] - case[PAIR[1]]["end"] for case in cases])
            r = np.median([ratio(case, *PAIR) for case in cases])
            print(f"{key}: d = {d}, p = {share} d, r = {r:+.1e}", flush=True)
            found = (r, lead > 0, lead < 0, r > CLEAR, r < -CLEAR)
            bands[f"d ≤ {largest:,}, p = {share} d"].append(found)
    rows = [
        [band, len(own), f"{np.median([x[0] for x in own]):+.4f}", *np.sum(own, 0)[1:].astype(int)]
        for band, own in bands.items()
    ]
    header = ["band", "problems", "median r", "ends lower", "ends higher", "r > 0.01", "r < -0.01"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
