"""Describe the variables: their bounds, and the sizes that make them alike."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ._bank import Array

FIRST_RADIUS = 0.1  # of a variable's size
BY_CHANCE = 0.1  # how often one of d Gaussian values is as small as one that gets its own size
SNAP = 1e-11  # of a step's length: a point so near a bound lies on it


@dataclass
class Space:
    """A step of length 1 moves a variable by its `scale`. Fixed variables take no part."""

    lower: Array
    upper: Array
    scale: Array
    unit: float = 1.0  # the step that moves a variable by its usual size

    def __post_init__(self) -> None:
        self.free = np.flatnonzero(self.lower < self.upper)
        self.bounded = bool(np.isfinite([self.lower, self.upper]).any())

    def steps_to(self, points: Array, x: Array) -> Array:
        return (points - x)[..., self.free] / self.scale[self.free]

    def displacement(self, steps: Array) -> Array:
        moves = np.zeros((*steps.shape[:-1], len(self.scale)))
        moves[..., self.free] = steps * self.scale[self.free]
        return moves

    def moved(self, x: Array, step: Array) -> Array:
        """Return the nearest point within the bounds."""
        point = x + self.displacement(step)
        if not self.bounded:
            return point
        near = SNAP * np.linalg.norm(step) * self.scale
        point = np.where(point < self.lower + near, self.lower, point)
        return np.where(point > self.upper - near, self.upper, point)

    def room(self, x: Array) -> tuple[Array, Array]:
        """Return the least and the greatest step in each free variable."""
        return self.steps_to(self.lower, x), self.steps_to(self.upper, x)


def typical_sizes(x: Array) -> Array:
    """Return each variable's own magnitude, unless they could all be draws at one scale.

    Scaling those by their chance sizes would only distort the problem. A zero has no size, and
    takes the others' geometric mean, or 1 if that is less.
    """
    given = np.abs(x[x != 0])
    if not len(given):
        return np.ones_like(x)
    usual = given.max() * np.sqrt(np.mean(np.square(given / given.max())))
    if len(x) > 10 and np.quantile(given, 0.25) > 0.05 * usual:
        odd = (x != 0) & (np.abs(x) < BY_CHANCE * usual / len(x))
        return np.where(odd, np.abs(x), given.max())
    return np.where(x != 0, np.abs(x), max(np.exp(np.log(given).mean()), 1.0))


def checked_scale(x_scale: Any, x: Array) -> Array:
    try:
        scale = np.broadcast_to(np.asarray(x_scale, dtype=float), x.shape).copy()
    except (TypeError, ValueError):
        scale = np.zeros(1)
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(f"x_scale must be a positive number, or {len(x)} of them.")
    return scale


def checked_bounds(bounds: Any, size: int, *, pairs: bool) -> tuple[Array, Array]:
    """Read bounds in SciPy's forms: `Bounds`, a pair for each variable, or (lower, upper)."""
    form = "a (lower, upper) pair for each variable" if pairs else "(lower, upper)"
    sides: tuple[Any, ...]
    try:
        if isinstance(bounds, Bounds):
            sides = bounds.lb, bounds.ub
        elif bounds is None or not len(bounds):
            sides = None, None
        else:
            sides = tuple(zip(*bounds, strict=True) if pairs else bounds)
        lower, upper = (
            np.broadcast_to(np.where(np.equal(side, None), end, side).astype(float), size)  # type: ignore[call-overload]
            for side, end in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a `Bounds` or {form}, for {size} variables.") from None
    has_room = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not has_room.all():
        index = has_room.argmin()
        raise ValueError(f"bounds leave no room for x[{index}]: {lower[index]} to {upper[index]}.")
    return lower, upper


def within(x0: Array, lower: Array, upper: Array) -> Array:
    if len(outside := np.flatnonzero((x0 < lower) | (x0 > upper))):
        message = f"x0 is outside the bounds at {outside[:10].tolist()}, and was moved onto them."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return x0.clip(lower, upper)
