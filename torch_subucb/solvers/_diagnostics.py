"""Measure how well a solver's directions capture a known gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._bank import Array


def alignment(directions: ArrayLike, gradient: ArrayLike) -> float:
    """Return ‖P∇f‖ / ‖∇f‖, where P projects onto the span of the rows of `directions`.

    >>> round(alignment([[1, 0]], [3, 4]), 6)
    0.6
    """
    rows, g = np.atleast_2d(np.asarray(directions, dtype=float)), np.asarray(gradient, dtype=float)
    if g.shape != rows.shape[1:]:
        raise ValueError(f"directions of shape {rows.shape} do not fit a gradient of {g.shape}.")
    if not g.any():
        return 1.0
    projection = rows.T @ np.linalg.lstsq(rows.T, g)[0]
    return min(float(np.linalg.norm(projection) / np.linalg.norm(g)), 1.0)


class Diagnostics:
    """This is a callback that records each iteration's alignment and regret, ‖∇f‖ - ‖P∇f‖."""

    def __init__(self, gradient: Callable[[Array], ArrayLike]) -> None:
        self._gradient = gradient
        self.alignment: list[float] = []
        self.regret: list[float] = []

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        gradient = np.asarray(self._gradient(intermediate_result.origin))
        self.alignment.append(alignment(intermediate_result.directions, gradient))
        self.regret.append(float(np.linalg.norm(gradient)) * (1 - self.alignment[-1]))

    @property
    def dynamic_regret(self) -> Array:
        """Return the running sum of the regret."""
        return np.cumsum(self.regret)
