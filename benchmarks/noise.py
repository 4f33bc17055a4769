"""Rosenbrock's function at d = 10, with noise of 0.01 on each residual and 1,100 evaluations."""

from __future__ import annotations

import statistics
from functools import partial

import dfols
import numpy as np

from torch_subucb import least_squares

from .common import print_table
from .problems.more_wild import Array, Residuals

D, NOISE, BUDGET, SEEDS = 10, 0.01, 1100, 10


def rosenbrock(x: Array) -> Array:
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def _ours(noise: bool | float, residuals: Residuals, x0: Array, seed: int) -> Array:
    return least_squares(residuals, x0, BUDGET, noise=noise, seed=seed).x


def _dfols(residuals: Residuals, x0: Array, seed: int) -> Array:
    np.random.seed(seed)  # noqa: NPY002
    return dfols.solve(residuals, x0, maxfun=BUDGET, objfun_has_noise=True, do_logging=False).x


SOLVERS = {
    **{f"least_squares, noise={noise}": partial(_ours, noise) for noise in (True, NOISE, False)},
    "DFO-LS, in its noise mode": _dfols,
}


def true_value(solver: str, seed: int) -> float:
    """Without the noise, at the point that the solver returns."""
    stream = np.random.default_rng(seed)

    def noisy(x: Array) -> Array:
        return stream.normal(rosenbrock(x), NOISE)

    return np.square(rosenbrock(SOLVERS[solver](noisy, np.tile([-1.2, 1.0], D // 2), seed))).sum()


if __name__ == "__main__":
    rows = []
    for solver in SOLVERS:
        values = [true_value(solver, seed) for seed in range(SEEDS)]
        rows.append([solver, *(f"{f(values):.1e}" for f in (min, statistics.median, max))])
    print_table(["solver", "lowest", "median", "highest"], rows)
