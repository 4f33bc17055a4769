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
from matplotlib.figure import Figure

from .common import print_table, save_figure
from .ratios import BANDS, READINGS, quartiles, ratio, run_all

STEPS, CLEAR, RANDOM = 1000, 0.01, "paper, random-only"
PARTS = {"all": (0, 1, 2), "screen": (0,), "rest": (1, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readings", nargs="*", default=["listing"], help=", ".join(READINGS))
    parser.add_argument("--problems", type=int, default=29, help="29 reach d = 1,000")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--part", choices=PARTS, default="all")
    args, bands = parser.parse_args(), defaultdict(list)
    plotted: dict[str, list[list[float]]] = defaultdict(list)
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
            if reading == args.readings[0]:
                plotted[f"{key}, {d}"].append(r)
    counted = ["runs with r > 0", "r < 0", "cases with r > 0.01", "r < -0.01"]
    header = ["band", "reading", "cases", "quartiles of r", *counted]
    print_table(header, [[*label, *_cells(np.array(bands[label]))] for label in sorted(bands)])
    _plot(plotted, "full-window" + f"-{args.part}" * (args.part != "all"))


def _plot(problems: dict[str, list[list[float]]], name: str) -> None:
    """A dot for each seed, in a panel for each sketch size."""
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    for size, axes in enumerate(figure.subplots(1, 2, sharex=True, sharey=True)):
        axes.plot([r[size] for r in problems.values()], list(problems), "o", color="C0", alpha=0.5)
        axes.axvline(0, color="black", lw=0.8)
        axes.set_xscale("symlog", linthresh=1e-3)
        title = f"the {('larger', 'smaller')[size]} sketch"
        axes.set(title=title, xlabel="r, positive where the bandit wins", xlim=(-1, 1))
    save_figure(figure, name)


def _cells(r: np.ndarray) -> list[object]:
    """From a row of seeds for each case, a problem at one sketch size. It counts by its median."""
    shares, medians = (f"{x.mean():.0%}" for x in (r > 0, r < 0)), np.median(r, 1)
    return [len(r), quartiles(r, 4), *shares, (medians > CLEAR).sum(), (medians < -CLEAR).sum()]


if __name__ == "__main__":
    main()
