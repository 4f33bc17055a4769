"""Data profiles of least-squares solvers: `python -m benchmarks.profiles midscale` or `rotated`.

A run has solved a problem once f ≤ f_L + τ (f₀ - f_L), where f_L is what SciPy's
`least_squares` reaches with no limit to speak of. A budget unit is d + 2 evaluations.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

from .common import print_table, remembered, save_figure
from .peers import DEFAULT, SEEDED, SOLVERS
from .problems import more_wild
from .problems.more_wild import Array, Problem

TOLERANCES = (0.1, 0.01, 0.001)
UNITS = 50
Results = dict[str, list[dict[str, Any]]]  # by solver


class _Stop(BaseException):
    """No solver catches this."""


def lowest(problem: Problem) -> float:
    return 2 * scipy.optimize.least_squares(*problem, max_nfev=500).cost


def run(solver: str, problem: Problem, floor: float, seed: int, seconds: float) -> dict[str, Any]:
    """The budget units after which each tolerance was met. It stops at the tightest."""
    residuals, start = problem
    first, unit = float(np.square(residuals(start)).sum()), len(start) + 2
    values, cut, began = [first], False, time.process_time()

    def counted(x: Array) -> Array:
        nonlocal cut
        r = residuals(x)
        if not np.array_equal(x, start):
            values.append(r @ r)
        if values[-1] <= floor + TOLERANCES[-1] * (first - floor) or len(values) == UNITS * unit:
            raise _Stop
        if cut := time.process_time() - began > seconds:
            raise _Stop
        return r

    # A solver that gives up on an overflow keeps what it had reached.
    giving_up = contextlib.suppress(_Stop, np.linalg.LinAlgError, ValueError)
    with giving_up, contextlib.redirect_stdout(io.StringIO()):
        SOLVERS[solver](counted, start.copy(), UNITS * unit, seed)
    met = [np.flatnonzero(np.array(values) <= floor + t * (first - floor)) for t in TOLERANCES]
    units = [(int(hits[0]) + 1) / unit if len(hits) else None for hits in met]
    return {"units": units, "cut": cut, "spent": len(values) / unit}


def solved(runs: list[dict[str, Any]], tolerance: int, budgets: Array) -> Array:
    needed = np.array([run["units"][tolerance] or np.inf for run in runs])
    return (needed[:, None] <= budgets).mean(0)


def report(name: str, results: Results) -> None:
    budgets = np.linspace(0, UNITS, 5001)
    rows = []
    for solver, runs in results.items():
        curves = [solved(runs, t, budgets) for t in range(len(TOLERANCES))]
        one, fifty = ([f"{curve[at]:.0%}" for curve in curves] for at in (100, -1))
        areas = [f"{curve.mean():.3f}" for curve in curves]
        cut = f"{np.mean([run['cut'] for run in runs]):.0%}"
        rows.append([solver, *(" / ".join(cells) for cells in (one, fifty, areas)), cut])
    print_table(["solver", "solved at 1 unit", "at 50 units", "area", "out of time"], rows)

    figure = Figure(figsize=(11, 6), layout="constrained")
    for row, most in zip(figure.subplots(2, 3, sharey=True), (1, UNITS), strict=True):
        budgets = np.linspace(0, most, 501)
        for t, axes in enumerate(row):
            for solver, runs in results.items():
                width = 2.5 if solver == DEFAULT else 1
                axes.step(budgets, solved(runs, t, budgets), where="post", lw=width, label=solver)
            axes.set(title=f"τ = {TOLERANCES[t]}", xlabel="budget units")
        row[0].set_ylabel("share solved")
    figure.axes[-1].legend(frameon=False, fontsize=8)
    save_figure(figure, f"profiles-{name}")


def load(name: str) -> dict[str, Problem]:
    if name == "rotated":
        numbered = enumerate(more_wild.problems().items())
        return {key: more_wild.rotated(problem, 100, seed) for seed, (key, problem) in numbered}
    from .problems import cutest  # takes minutes

    return {key: cutest.midscale(key) for key in cutest.MIDSCALE}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", choices=["midscale", "rotated"])
    parser.add_argument("--seeds", type=int, default=3, help="for our variants and DFBGN at d/10")
    parser.add_argument("--seconds", type=float, default=20, help="of CPU time, for one run")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    problems, results = load(args.problems), Results()
    for solver in args.solvers:
        for key, problem in problems.items():
            floor = remembered(args.problems, ["lowest", key], partial(lowest, problem))
            for seed in range(args.seeds if solver in SEEDED else 1):
                job = partial(run, solver, problem, floor, seed, args.seconds)
                result = remembered(args.problems, [solver, key, seed, args.seconds], job)
                results.setdefault(solver, []).append(result)
    print(f"{len(problems)} problems, at τ = {' / '.join(map(str, TOLERANCES))}\n")
    report(args.problems, results)


if __name__ == "__main__":
    main()
