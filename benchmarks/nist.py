"""NIST's 54 regression runs, each with 100 (d + 1) evaluations.

A run is right if every parameter has four digits of its certified value. It claims falsely if it
reports success where SciPy, started from its answer, still lowers the sum of squares by 0.1%.
"""

from __future__ import annotations

import argparse
import contextlib
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dfols
import numpy as np
import scipy.optimize

from torch_subucb import least_squares

from .common import print_table
from .problems import nist
from .problems.more_wild import Array, Problem, Residuals

Solver = Callable[[Residuals, Array, int], bool]  # returns whether it reported success


class _Spent(BaseException):
    """No solver catches this."""


def _ours(residuals: Residuals, x0: Array, budget: int, **options: object) -> bool:
    return least_squares(residuals, x0, budget, **options).success


def _dfols(residuals: Residuals, x0: Array, budget: int) -> bool:
    np.random.seed(0)  # noqa: NPY002
    result = dfols.solve(residuals, x0, maxfun=budget, do_logging=False)
    return result.flag == result.EXIT_SUCCESS


def _scipy(residuals: Residuals, x0: Array, budget: int) -> bool:
    return scipy.optimize.least_squares(residuals, x0, max_nfev=budget).success


def _scaled(solve: Solver) -> Solver:
    return lambda f, x0, budget: solve(lambda y: f(y * abs(x0)), np.sign(x0), budget)


SOLVERS: dict[str, Solver] = {
    **{f"least_squares, seed {seed}": partial(_ours, seed=seed) for seed in range(3)},
    "least_squares, x_scale=1": partial(_ours, x_scale=1),
    "DFO-LS": _dfols,
    "DFO-LS, on x / abs(x₀)": _scaled(_dfols),
    "SciPy, finite differences": _scipy,
    "SciPy, on x / abs(x₀)": _scaled(_scipy),
}


def run(solve: Solver, problem: Problem, certified: Array) -> tuple[bool, int, bool]:
    """Whether its best point is right, its evaluations, and whether it claims falsely."""
    residuals, x0 = problem
    budget, seen, success = 100 * (len(x0) + 1), [], False

    def counted(x: Array) -> Array:
        if len(seen) == budget:
            raise _Spent
        r = residuals(x)
        seen.append((np.nan_to_num(r @ r, nan=np.inf), x.copy()))
        return r

    with contextlib.suppress(_Spent, np.linalg.LinAlgError, ValueError):
        success = solve(counted, x0.copy(), budget)
    value, x = min(seen, key=lambda pair: pair[0])
    right = np.allclose(x, certified, rtol=1e-4, atol=0)
    doubtful = success and not right
    lower = doubtful and 2 * scipy.optimize.least_squares(residuals, x, x_scale="jac").cost
    return right, len(seen), bool(doubtful and lower < 0.999 * value - 1e-20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with NIST's .dat files")
    problems, rows = nist.problems(parser.parse_args().folder), []
    warnings.simplefilter("ignore")
    for name, solve in SOLVERS.items():
        right, spent, false = zip(*(run(solve, *case) for case in problems.values()), strict=True)
        rows.append([name, sum(right), f"{statistics.median(spent):.0f}", sum(false)])
    print_table(["solver", "right", "median evaluations", "false claims"], rows)


if __name__ == "__main__":
    main()
