"""The least-squares solvers under comparison, each called as `solve(residuals, x0, budget, seed)`.

Every peer keeps its own defaults. All start with the same radius.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import dfbgn
import dfols
import ibcdfo
import numpy as np

from torch_subucb import least_squares

from .problems.more_wild import Array, Residuals

vars(np).update(int=int, float=float)  # DFBGN still uses these aliases


def _ours(variant: str, residuals: Residuals, x0: Array, budget: int, seed: int) -> None:
    least_squares(residuals, x0, budget, variant=variant, seed=seed)


def _pounders(residuals: Residuals, x0: Array, budget: int, seed: int) -> None:
    d, radius = len(x0), 0.1 * max(np.abs(x0).max(), 1.0)
    free = np.full(d, np.inf)
    m = len(residuals(x0))  # POUNDers must be told; the benchmark counts x0 once
    ibcdfo.run_pounders(
        residuals, x0, d, budget, 1e-13, radius, m, -free, free, Options={"spsolver": 1}
    )


def _dfols(residuals: Residuals, x0: Array, budget: int, seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002
    dfols.solve(residuals, x0, maxfun=budget, do_logging=False)


def _dfbgn(share: float, residuals: Residuals, x0: Array, budget: int, seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002
    dfbgn.solve(residuals, x0, maxfun=budget, fixed_block=max(round(share * len(x0)), 1))


DEFAULT = "UCB + random"
SOLVERS: dict[str, Callable[[Residuals, Array, int, int], None]] = {
    DEFAULT: partial(_ours, "ucb+random"),
    "UCB": partial(_ours, "ucb"),
    "random-only": partial(_ours, "random"),
    "full-space": partial(_ours, "full"),
    "POUNDers": _pounders,
    "DFO-LS": _dfols,
    "DFBGN, p = d/10": partial(_dfbgn, 0.1),
    "DFBGN, p = d": partial(_dfbgn, 1.0),
}
SEEDED = (DEFAULT, "UCB", "random-only", "full-space", "DFBGN, p = d/10")
