"""SS-POUNDers (Algorithm 5) is a trust-region method on interpolation models in a subspace."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import size_at
from .._directions.sketches import sketch_matrix
from .._directions.streams import derive
from ._arm import EffectBandit, least_covered_axis
from ._bank import Array, Bank
from ._convergence import Tolerances
from ._quadratic import interpolate
from ._space import FIRST_RADIUS, Space
from ._subspace import Subspace
from ._trust_region import minimise_in_box

VARIANTS = ("ucb+random", "ucb", "random", "full")
ACCEPTANCE = 0.05  # η₁
SHRINK, GROW = 0.5, 2.0  # ν₁, ν₂
WIDEST = 100.0  # Δmax, over the variables' size
FEW, WIDE, EXACT = 10, 0.3, 0.02  # with so few variables it is less, unless ρ is so near to 1
LEAP = 0.1  # ν₁ after a step that was this short, in radii
WARY = 0.8  # ν₁ where noise may be why a step failed
VERY_SUCCESSFUL = 0.5  # the share of the predicted decrease that lets the radius grow
AGREES = 0.25  # likewise, that lets a small step count as a sign of convergence, as in SciPy
INDEPENDENCE = 1e-3  # θ₁, in radii
NEAR = 10.0  # radii; points this near are reused, or within √d if that is more
SETTLED = 1e-11  # a promised gain, as a share of the value, that calls for the final check


@dataclass
class Options:
    variant: str
    directions: int | list[int]  # random ones, in each iteration
    sketch: str
    seed: int
    radius: float
    min_radius: float
    max_subspace: int
    rescale: bool  # whether the scales are ours to change
    noise: float | None  # each output's standard deviation; None if it is to be measured
    tolerances: Tolerances | None = None


class Solver:
    def __init__(self, bank: Bank, space: Space, centre: int, options: Options) -> None:
        self.bank, self.space, self.options, self.d = bank, space, options, len(space.free)
        self.capacity = self.d if options.variant == "full" else min(options.max_subspace, self.d)
        self.noise = 0.0  # the length of the outputs' noise
        self.restart(centre, options.radius, keep_points=True)

    def restart(
        self, centre: int, radius: float, *, focus: Array | None = None, keep_points: bool = False
    ) -> None:
        """Forget the models. With a `focus`, add no directions but its rows."""
        self.centre, self.radius, self.focus = centre, radius, focus
        self.since = 0 if keep_points else self.bank.size  # the earliest point that models may use
        self.bandit = EffectBandit(self.d)
        self.coasting = False  # the radius, not the subspace, held the last step back
        self.settled = False  # a model of every direction promised next to nothing
        self.signal = math.inf  # how much the outputs change over one radius
        self.curvature = np.empty((0, self.d)), np.empty((0, 0))  # a basis, and a Hessian in it

    @property
    def value(self) -> float:
        return float(self.bank.values[self.centre])

    @property
    def least_radius(self) -> float:
        return max(self.options.min_radius, 1e-14 * np.abs(self.x / self.space.scale).max())

    @property
    def x(self) -> Array:
        return self.bank.points[self.centre]

    @property
    def weights(self) -> Array:
        """Return the objective's derivative with respect to the outputs."""
        return 2 * self.bank.outputs[self.centre] if self.bank.vector else np.ones(1)

    def offsets(self, indices: NDArray[np.intp] | int) -> Array:
        """Return the points' offsets from the centre, in radii."""
        return self.space.steps_to(self.bank.points[indices], self.x) / self.radius

    def nearby_subspace(self, room: int) -> tuple[Subspace, list[int], list[int]]:
        """Run Algorithm 4: return the subspace, the points that span it, and others near by."""
        bank = self.bank
        recent = np.arange(max(bank.size - 8 * self.capacity - 50, self.since), bank.size)
        offsets = self.offsets(recent)
        distances = np.linalg.norm(offsets, axis=1)
        reach = max(math.sqrt(self.d), NEAR)
        usable = (distances > 0) & (distances <= reach) & np.isfinite(bank.values[recent])
        usable &= bank.inside(bank.points[recent])
        order = np.flatnonzero(usable)[::-1]  # the newest of equally near points comes first
        order = order[np.argsort(np.maximum(distances[order].round(6), 1), kind="stable")]
        subspace, spanning, others = Subspace(self.d, self.capacity), [], []
        for i in order:
            if subspace.size < room and subspace.insert(offsets[i], INDEPENDENCE):
                spanning.append(int(recent[i]))
            else:
                others.append(int(recent[i]))
        return subspace, spanning, others

    def extend(self, subspace: Subspace, iteration: int, random: int) -> list[int]:
        """Add the bandit's direction and the random ones, and evaluate a point along each."""
        options, first = self.options, subspace.size
        seed = derive(options.seed, iteration)
        lower, upper = self.space.room(self.x)
        loose = (lower < 0) & (upper > 0)
        if self.focus is not None:
            for row in self.focus:
                subspace.insert(row, 0.1)
        elif options.variant == "full":
            while subspace.insert(least_covered_axis(self.d, subspace.basis), 0.0):
                pass
        elif first < self.capacity:
            sketch = sketch_matrix(options.sketch, random + 1, self.d, seed).numpy() * loose
            if options.variant != "random":
                explorer = sketch[-1] if random and sketch[-1].any() else None
                for candidate in self.bandit.choose(subspace, explorer, self.weights):
                    if subspace.insert(candidate * loose, 1e-3 * float(np.linalg.norm(candidate))):
                        break
            for row in sketch[:random]:
                subspace.insert(row, 1e-8)
            # Variables on a bound move one at a time, or none could leave it without the others.
            for axis in np.roll(np.flatnonzero(~loose), -iteration):
                if subspace.insert(np.eye(1, self.d, int(axis))[0], 1e-3):
                    break
        return self._evaluate_along(subspace, first)

    def _evaluate_along(self, subspace: Subspace, first: int) -> list[int]:
        """A direction in which the function fails on both sides is dropped again."""
        bank, indices = self.bank, []
        steps, subspace.size = self.radius * subspace.basis[first:], first
        sides = [self._both_sides(step) for step in steps]
        for index, (_, other) in zip(bank.evaluate_all([x for x, _ in sides]), sides, strict=True):
            index = index if math.isfinite(bank.values[index]) else bank.evaluate(other)
            if not math.isfinite(bank.values[index]) or index == self.centre:
                self.radius *= SHRINK
            elif subspace.insert(self.offsets(index), INDEPENDENCE):
                indices.append(index)
        return indices

    def _both_sides(self, step: Array) -> tuple[Array, Array]:
        """Return the points a step ahead and behind.

        First comes the one that bounds cut back less.
        """
        ahead, behind = self.space.moved(self.x, step), self.space.moved(self.x, -step)
        cut = self.space.steps_to(ahead + behind - self.x, self.x) @ step < -0.1 * step @ step
        return (behind, ahead) if cut else (ahead, behind)

    def iterate(self, iteration: int) -> Array:
        """Run one iteration, and return the basis that it worked in."""
        bank, options = self.bank, self.options
        random = size_at(options.directions, iteration) if "random" in options.variant else 0
        fresh = (random or 0) + ("ucb" in options.variant) + self.space.bounded
        room = self.capacity if self.capacity == self.d else max(self.capacity - fresh, 0)
        subspace, spanning, others = self.nearby_subspace(room)
        coast = self.coasting and subspace.size and options.variant != "full"
        new = [] if coast else self.extend(subspace, iteration, random or 0)
        self.coasting = False
        basis, k = subspace.basis, subspace.size
        if k == 0:
            self.radius *= SHRINK
            return basis

        points, changes = self._samples(basis, spanning + new + others)
        with np.errstate(all="ignore"):
            jacobian, gradient, hessian = self._model(basis, points, changes)
        if not np.isfinite(hessian).all() or not np.isfinite(gradient).all():
            self.radius *= SHRINK**2
            return basis
        if not bank.vector:
            self.curvature = basis, hessian / self.radius**2
        if new and "ucb" in options.variant:
            effects = jacobian.T[k - len(new) :] / self.radius
            self.bandit.add(basis[k - len(new) :].copy(), effects, self.weights)
        self._try_step(basis, gradient, hessian, new)
        return basis

    def _samples(self, basis: Array, indices: list[int]) -> tuple[Array, Array]:
        """Return the coordinates of the points in the subspace, and the outputs' changes."""
        used, k = np.array(indices), len(basis)
        offsets = self.offsets(used)
        coordinates = offsets @ basis.T
        astray = np.linalg.norm(offsets[k:] - coordinates[k:] @ basis, axis=1)
        further = k if self.bank.vector and not self.noise else 2 * k
        kept = np.r_[:k, k + np.flatnonzero(astray < 1e-6)[:further]]
        return coordinates[kept], self.bank.outputs[used[kept]] - self.bank.outputs[self.centre]

    def _model(self, basis: Array, points: Array, changes: Array) -> tuple[Array, Array, Array]:
        """Return the outputs' Jacobian, and the objective's gradient and Hessian, in radii.

        A scalar function's Hessian is the last one, changed as little as the points allow.
        """
        lengths = np.maximum(np.linalg.norm(points, axis=1), 1)
        self.signal = float(np.median(np.linalg.norm(changes, axis=1) / lengths))
        overlap = self.radius * basis @ self.curvature[0].T
        hessian = overlap @ self.curvature[1] @ overlap.T
        models = interpolate(points, changes - (points @ hessian * points).sum(1)[:, None] / 2)
        hessian += models.hessian(self.weights)
        if self.bank.vector:
            hessian += 2 * models.jacobian.T @ models.jacobian
        return models.jacobian, self.weights @ models.jacobian, hessian

    def _try_step(self, basis: Array, gradient: Array, hessian: Array, new: list[int]) -> None:
        bank, value = self.bank, self.value
        lower, upper = (side / self.radius for side in self.space.room(self.x))
        z = minimise_in_box(gradient, hessian, basis, lower, upper)
        predicted, length = -float(gradient @ z + z @ hessian @ z / 2), float(np.linalg.norm(z))
        # Noise in the value counts towards both gains, so that it alone refuses no step.
        ratio, slack = -math.inf, self.noise * float(np.sqrt(np.mean(self.weights**2)))
        if predicted > 4e-16 * abs(value):
            trial = bank.evaluate(self.space.moved(self.x, self.radius * (z @ basis)))
            ratio, new = (value - bank.values[trial] + slack) / (predicted + slack), [*new, trial]
        whole = len(basis) >= (self.d if self.focus is None else len(self.focus))
        self.settled = whole and length < SHRINK and predicted < SETTLED * abs(value)
        candidates = new if ratio >= ACCEPTANCE else [self.centre, *new]
        old, self.centre = self.centre, min(candidates, key=lambda index: bank.values[index])
        if wanted := self.options.tolerances:
            slopes = gradient @ basis / self.radius / self.space.scale[self.space.free]
            self.settled |= wanted.is_flat(slopes, bank.points[old], self.space)
            self.settled |= ratio > AGREES and wanted.is_small(bank, old, self.centre)
        if ratio < ACCEPTANCE:
            self.radius *= WARY if self.noise else LEAP if whole and length < LEAP else SHRINK
        elif ratio > VERY_SUCCESSFUL and length > 0.75:
            self._grow(exact=abs(ratio - 1) < EXACT)

    def _grow(self, *, exact: bool) -> None:
        """Long steps on a rough model leap into other basins."""
        size = max(self.options.radius / FIRST_RADIUS, np.abs(self.x / self.space.scale).max())
        widest = size * (WIDEST if exact or self.d > FEW else WIDE)
        self.radius, self.coasting = max(min(GROW * self.radius, widest), self.radius), True
