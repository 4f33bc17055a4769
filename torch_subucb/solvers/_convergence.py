"""Check a claim of convergence, by differences along every variable."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ._bank import Array, Bank
from ._space import Space
from ._trust_region import minimise_in_box

NEGLIGIBLE = 1e-9  # a gain, as a share of the value; a step, as a share of a variable
ROUNDING = 1e-13  # of the outputs
WIDENINGS = (1.0, 1e4, math.inf)  # of a difference along which the function is nearly flat
DECADES = 16
FLAT = 1e-4  # the change over a variable's whole size, as a share of the outputs
ONE_SIDED, TWO_SIDED = 1e-7, 1e-5  # a difference, as a share of its variable
COARSE = 1e3  # times as wide, and its square times the rounding, where outputs have 32 bits
LEAST_SIZE = 1e-2  # of its usual size, that a variable near zero counts as
LONGEST = 1e3  # step that is tried
SHORTER = 0.1  # each step that is tried, than the last
FAR = 30  # times a difference, where a smooth function must have changed far more


class Verdict(NamedTuple):
    reason: str | None  # for stopping; None if a better point was found
    centre: int


class Tolerances(NamedTuple):
    """These are SciPy's tolerances for least squares. Zero turns one off."""

    ftol: float = 0.0
    xtol: float = 0.0
    gtol: float = 0.0

    def is_small(self, bank: Bank, old: int, new: int) -> bool:
        """Return whether the step between two points gains too little, or is too short."""
        x, value = bank.points[old], bank.values[old]
        short = np.linalg.norm(bank.points[new] - x) < self.xtol * (self.xtol + np.linalg.norm(x))
        return bool(short or value - bank.values[new] < self.ftol * value)

    def is_flat(self, gradient: Array, x: Array, space: Space) -> bool:
        """Return whether the sum of squares is flat along the free variables.

        SciPy's cost is half of it.
        """
        blocked = np.where(
            gradient > 0, (x <= space.lower)[space.free], (x >= space.upper)[space.free]
        )
        return bool(np.abs(gradient[~blocked]).max(initial=0) < 2 * self.gtol)


def _rounding(bank: Bank) -> float:
    return ROUNDING * COARSE**2 if bank.is_coarse else ROUNDING


def look_around(bank: Bank, space: Space, centre: int, wanted: Tolerances | None = None) -> Verdict:
    """Model the function in the whole space, and try the model's steps at every length."""
    x, value = bank.points[centre].copy(), bank.values[centre]
    sizes = np.maximum(np.abs(x), space.scale * space.unit)
    known_to = np.maximum(np.abs(x), LEAST_SIZE * sizes)
    gaps = (ONE_SIDED if bank.vector else TWO_SIDED) * known_to * (COARSE if bank.is_coarse else 1)
    if _is_rough(bank, space, centre, gaps):
        return Verdict("noisy", centre)
    first, second, tried = _derivatives(bank, space, centre, gaps, sizes)
    if not np.isfinite(first).all():
        return Verdict("failed", centre)
    if wanted and wanted.is_flat(2 * first @ bank.outputs[centre], x, space):
        return Verdict("converged", centre)

    effects = np.linalg.norm(first, axis=1) if bank.vector else np.sqrt(np.abs(second[:, 0]))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # In these units each variable matters equally.
        units = np.fmin(math.sqrt(abs(value) or 1.0) / effects, LONGEST * sizes[space.free])
        slopes = first * units[:, None]
        model = slopes[:, 0], np.diag(second[:, 0] * units**2)
        if bank.vector:
            model = 2 * slopes @ bank.outputs[centre], 2 * slopes @ slopes.T
    local = Space(space.lower, space.upper, sizes)
    local.scale[space.free] = units
    least = NEGLIGIBLE * min(abs(value), bank.first_value - value) + _rounding(bank) * abs(value)
    tried += _descend(bank, local, centre, *model, least)

    best = min(centre, *tried, key=bank.values.__getitem__)
    moved = (np.abs(bank.points[best] - x) > NEGLIGIBLE * known_to).any()
    better = moved and value - bank.values[best] > least
    better = better and not (wanted and wanted.is_small(bank, centre, best))
    return Verdict(None if better else "converged", best)


def _descend(
    bank: Bank, space: Space, centre: int, gradient: Array, hessian: Array, least: float
) -> list[int]:
    """Try ever shorter steps, until one gains or the model promises less than `least`."""
    x, value, radius, tried = bank.points[centre].copy(), bank.values[centre], LONGEST, list[int]()
    while np.isfinite(hessian).all():
        lower, upper = (side / radius for side in space.room(x))
        step = radius * minimise_in_box(gradient, radius * hessian, None, lower, upper)
        promise, point = -(gradient @ step + step @ hessian @ step / 2), space.moved(x, step)
        if not promise > ROUNDING * abs(value) or np.allclose(point, x, rtol=ROUNDING, atol=0):
            break
        tried.append(bank.evaluate(point))
        if promise < least or value - bank.values[tried[-1]] > max(least, SHORTER * promise):
            break
        radius = SHORTER * float(np.linalg.norm(step))
    return tried


def _is_rough(bank: Bank, space: Space, centre: int, gaps: Array) -> bool:
    """Return whether a tiny step changes the function as much as a longer one, as noise does."""
    x, outputs = bank.points[centre], bank.outputs[centre]
    way = np.where(space.upper - x < x - space.lower, -gaps, gaps) * (2 + np.cos(range(len(x)))) / 3
    found = bank.evaluate_all([(x + t * way).clip(space.lower, space.upper) for t in (1, FAR)])
    near, far = np.linalg.norm(bank.outputs[found] - outputs, axis=1)
    size = math.sqrt(bank.first_value) if bank.vector else abs(bank.first_value)
    floor = 1e3 * _rounding(bank) * max(size, float(np.linalg.norm(outputs)))
    return bool(found[0] != found[1] and near > floor and far < 4 * near)


def _derivatives(
    bank: Bank, space: Space, centre: int, gaps: Array, sizes: Array
) -> tuple[Array, Array, list[int]]:
    """Return the outputs' first and second derivatives by free variable, and the points tried.

    Residuals need a difference on one side only. Where the function is flat the difference is
    widened, so that a plateau does not pass for a minimum.
    """
    x, outputs, tried = bank.points[centre].copy(), bank.outputs[centre].copy(), list[int]()
    first = np.full((len(x), len(outputs)), np.nan)
    second, resolved, waiting = np.zeros_like(first), np.zeros(len(x), bool), space.free.tolist()
    for widening in WIDENINGS:
        found: dict[int, list[tuple[float, Array]]] = {i: [] for i in waiting}
        wanted = 1 if bank.vector and widening < math.inf else 2
        for side in (1, -1, 2, -2):
            points, axes = [], []
            for i in (i for i in waiting if len(found[i]) < wanted):
                gap = min(widening * gaps[i], 0.9 * sizes[i], (space.upper[i] - space.lower[i]) / 4)
                if space.lower[i] <= x[i] + side * gap <= space.upper[i]:
                    points.append(x + side * gap * np.eye(1, len(x), i)[0])
                    axes.append(i)
            for i, index in zip(axes, bank.evaluate_all(points), strict=True):
                tried.append(index)
                if math.isfinite(bank.values[index]) and (t := bank.points[index, i] - x[i]):
                    found[i].append((t, bank.outputs[index] - outputs))
        level = float(np.linalg.norm(outputs))
        for i, samples in found.items():
            if samples and not resolved[i]:
                (s, a), (t, b) = samples[0], samples[-1]
                second[i] = 0 if s == t else 2 * (a / s - b / t) / (s - t)
                first[i] = a / s - second[i] * s / 2
                resolved[i] = max(np.linalg.norm(a), np.linalg.norm(b)) > _rounding(bank) * level
        change = np.linalg.norm(np.abs(first) + np.abs(second) * sizes[:, None], axis=1) * sizes
        waiting = [i for i in waiting if not resolved[i] or change[i] < FLAT * level]
    for i in waiting:
        tried += _towards_start(bank, space, centre, i)
    return first[space.free], second[space.free], tried


def _towards_start(bank: Bank, space: Space, centre: int, axis: int) -> list[int]:
    """Look for a plateau's edge, by decades, between a variable and where it began."""
    x, value = bank.points[centre].copy(), bank.values[centre]
    start = bank.points[0].clip(space.lower, space.upper)[axis]
    gone, tried = x[axis] - start, list[int]()
    for share in (0.0, *SHORTER ** np.arange(1, DECADES)):
        x[axis] = start + share * gone
        tried.append(bank.evaluate(x))
        level = abs(bank.values[tried[-1]] - value) <= FLAT * abs(value)
        if level == (share == 0):  # the variable never mattered, or this is beyond the edge
            break
    return tried


def measured_sizes(bank: Bank, space: Space, centre: int, axes: Array) -> Array:
    """Return the change in each of these zero variables that is as large as the residuals."""
    x, chosen = bank.points[centre], np.isin(range(len(space.scale)), axes)
    alone = Space(np.where(chosen, space.lower, x), np.where(chosen, space.upper, x), space.scale)
    ones = np.ones_like(x)
    slopes = _derivatives(bank, alone, centre, ONE_SIDED * LEAST_SIZE * ones, ones)[0]
    with np.errstate(divide="ignore"):
        return math.sqrt(bank.values[centre]) / np.linalg.norm(slopes, axis=1)
