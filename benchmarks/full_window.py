"""Algorithm 3 against random-only for the paper's 1,000 steps, which fill its window.

It runs the smallest unconstrained CUTEst problems from d = 11 up. Readings of the paper are
screened on every third problem, so that the best can be confirmed on the rest.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections import defaultdict
from itertools import product

import numpy as np

from .common import print_table
from .ratios import BANDS, READINGS, ratio, run_all

STEPS, CLEAR, RANDOM = 1000, 0.01, "paper, random-only"
PARTS = {"all": (0, 1, 2), "screen": (0,), "rest": (1, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readings", nargs="*", default=["listing"], help=", ".join(READINGS))
    parser.add_argument("--problems", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--part", choices=PARTS, default="all")
    args, bands = parser.parse_args(), defaultdict(list)
    warnings.simplefilter("ignore")
    from .problems import cutest  # takes minutes

    problems = sorted(cutest.unconstrained(11, 10_000).items(), key=lambda pair: pair[1].y0.size)
    for number, (key, problem) in enumerate(problems[: args.problems]):
        if number % 3 not in PARTS[args.part]:
            continue
        d, functions = problem.y0.size, cutest.objective(problem)
        (_, largest), shares = next(band for band in BANDS.items() if d <= band[0][1])
        for share, reading in product(shares, args.readings):
            p, pair = math.ceil(share * d), (RANDOM, reading)
            cases = [run_all(key, functions, pair, p, STEPS, seed) for seed in range(args.seeds)]
            r = np.median([ratio(case, *pair) for case in cases])
            print(f"{key}: d = {d}, p = {share} d, {reading}, r = {r:+.1e}", flush=True)
            bands[f"d ≤ {largest:,}, p = {share} d", reading].append(r)
    rows = []
    for label, own in bands.items():
        found = np.array(own)
        counts = np.sum([found > 0, found < 0, found > CLEAR, found < -CLEAR], 1)
        rows.append([*label, len(own), f"{np.median(own):+.4f}", *counts])
    counted = ["ends lower", "ends higher", "r > 0.01", "r < -0.01"]
    print_table(["band", "reading", "problems", "median r", *counted], rows)


if __name__ == "__main__":
    main()
