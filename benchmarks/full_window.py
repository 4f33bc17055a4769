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
    parser.add_argument("--problems", type=int, default=29, help="29 reach d = 1,000")
    parser.add_argument("--seeds", type=int, default=5)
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
            p = math.ceil(share * d)
            pair = RANDOM, reading if p > 1 else "listing"  # with no sketch, the readings agree
            cases = [run_all(key, functions, pair, p, STEPS, seed) for seed in range(args.seeds)]
            r = [ratio(case, *pair) for case in cases]
            print(f"{key}: d = {d}, p = {share} d, {reading}, r = {np.median(r):+.1e}", flush=True)
            bands[f"d ≤ {largest:,}, p = {share} d", reading].append(r)
            bands["all", reading].append(r)
    counted = ["runs with r > 0", "r < 0", "problems with r > 0.01", "r < -0.01"]
    header = ["band", "reading", "problems", "quartiles of r", *counted]
    print_table(header, [[*label, *_cells(np.array(bands[label]))] for label in sorted(bands)])


def _cells(r: np.ndarray) -> list[object]:
    """From a row of seeds for each problem. A problem counts by its median."""
    quartiles = " / ".join(map("{:+.4f}".format, np.quantile(r, [0.25, 0.5, 0.75])))
    shares, medians = (f"{x.mean():.0%}" for x in (r > 0, r < 0)), np.median(r, 1)
    return [len(r), quartiles, *shares, (medians > CLEAR).sum(), (medians < -CLEAR).sum()]


if __name__ == "__main__":
    main()
