"""SS-POUNDers (Algorithm 5): a trust-region method on interpolation models in a subspace."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch

from .._bandit.window import Window
from .._checks import size_at
from .._directions.sketches import sketch_matrix
from .._directions.streams import derive
from ._arm import choose, least_covered_axis, to_directions, window_rows
from ._bank import Array, Bank
from ._driver import Iteration, Iterations
from ._quadratic import interpolate
from ._subspace import Subspace
from ._trust_region import minimise_on_unit_ball

VARIANTS = ("ucb+random", "ucb", "random", "full")
ACCEPTANCE = 0.05  # η₁
SHRINK, GROW, WIDEST = 0.5, 2.0, 1e3  # ν₁, ν₂, Δmax / Δ₀
VERY_SUCCESSFUL = 0.5  # the share of the predicted decrease that lets the radius grow
INDEPENDENCE = 1e-3  # θ₁, in radii
AVERAGING = 0.8  # μ
NEAR = 10.0  # radii; points this near are reused, or within √d if that is more
LONGEST_WINDOW = 64  # directions


@dataclass
class Options:
    variant: str
    directions: int | list[int]  # random ones, in each iteration
    sketch: str
    seed: int
    radius: float
    min_radius: float
    max_subspace: int


class _Bandit:
    """Remembers each new direction's effect on the outputs.

    A slope goes stale as soon as a step uses it up. The change in the residuals does not, and
    gives the slope at any later point.
    """

    def __init__(self, dimension: int) -> None:
        self.window, self.bound, self._dimension = Window(), 0.0, dimension
        self._effects: list[Array] = []

    def add(self, directions: Array, effects: Array, weights: Array) -> None:
        slopes = effects @ weights
        norm = math.sqrt(self._dimension / len(slopes)) * float(np.linalg.norm(slopes))
        self.bound = AVERAGING * self.bound + (1 - AVERAGING) * norm if self.bound else norm
        keep = max(min(self._dimension, LONGEST_WINDOW) // len(directions), 1)
        self.window.add(to_directions(directions), torch.from_numpy(slopes), keep=keep)
        self._effects = [*self._effects, effects][-keep:]

    def choose(self, subspace: Subspace, explorer: Array | None, weights: Array) -> list[Array]:
        """Candidates for the direction outside `subspace`, best first."""
        d = self._dimension
        if explorer is None:
            explorer = least_covered_axis(d, subspace.basis, window_rows(self.window, d))
        if self._effects:
            self.window.responses = torch.from_numpy(np.vstack(self._effects) @ weights)
        best = choose(self.window, explorer, regulariser=1 / d, bound=self.bound)
        return [best, explorer, least_covered_axis(d, subspace.basis)]


class _Solver:
    def __init__(self, bank: Bank, x: Array, options: Options) -> None:
        self.bank, self.options, self.d = bank, options, len(x)
        self.centre, self.radius = bank.evaluate(x), options.radius
        self.bandit = _Bandit(self.d)
        self.coasting = False  # the radius, not the subspace, held the last step back
        self.capacity = self.d if options.variant == "full" else min(options.max_subspace, self.d)

    @property
    def x(self) -> Array:
        return self.bank.points[self.centre]

    @property
    def weights(self) -> Array:
        """The objective's derivative with respect to the outputs."""
        return 2 * self.bank.outputs[self.centre] if self.bank.vector else np.ones(1)

    def nearby_subspace(self, room: int) -> tuple[Subspace, list[int], list[int]]:
        """Algorithm 4: the subspace, the points that span it, and the other points near by."""
        bank = self.bank
        recent = np.arange(max(bank.size - 8 * self.capacity - 50, 0), bank.size)
        offsets = (bank.points[recent] - self.x) / self.radius
        distances = np.linalg.norm(offsets, axis=1)
        reach = max(math.sqrt(self.d), NEAR)
        usable = (distances > 0) & (distances <= reach) & np.isfinite(bank.values[recent])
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
        if options.variant == "full":
            while subspace.insert(least_covered_axis(self.d, subspace.basis), 0.0):
                pass
        elif first < self.capacity:
            sketch = sketch_matrix(options.sketch, random + 1, self.d, seed).numpy()
            if options.variant != "random":
                explorer = sketch[-1] if random else None
                for candidate in self.bandit.choose(subspace, explorer, self.weights):
                    if subspace.insert(candidate, 1e-3 * float(np.linalg.norm(candidate))):
                        break
            for row in sketch[:random]:
                subspace.insert(row, 1e-8)
        return self._evaluate_along(subspace, first)

    def _evaluate_along(self, subspace: Subspace, first: int) -> list[int]:
        """A direction in which the function fails on both sides is dropped again."""
        bank, indices = self.bank, []
        directions, subspace.size = subspace.basis[first:].copy(), first
        for direction in directions:
            for step in (self.radius, -self.radius):
                index = bank.evaluate(self.x + step * direction)
                if math.isfinite(bank.values[index]):
                    if subspace.insert(bank.points[index] - self.x, self.radius / 2):
                        indices.append(index)
                    break
            else:
                self.radius *= SHRINK
        return indices

    def iterate(self, iteration: int) -> Array:
        """One iteration. Returns the basis that it worked in."""
        bank, options = self.bank, self.options
        random = size_at(options.directions, iteration) if "random" in options.variant else 0
        fresh = (random or 0) + ("ucb" in options.variant)
        room = self.capacity if self.capacity == self.d else max(self.capacity - fresh, 0)
        subspace, spanning, others = self.nearby_subspace(room)
        coast = self.coasting and subspace.size and options.variant != "full"
        new = [] if coast else self.extend(subspace, iteration, random or 0)
        self.coasting = False
        basis, k = subspace.basis, subspace.size
        if k == 0:
            self.radius *= SHRINK
            return basis

        used = np.array(spanning + new + others)
        offsets = (bank.points[used] - self.x) / self.radius
        coordinates = offsets @ basis.T
        # Up to k further points count, if they lie in the subspace.
        astray = np.linalg.norm(offsets[k:] - coordinates[k:] @ basis, axis=1)
        kept = np.r_[:k, k + np.flatnonzero(astray < 1e-6)[:k]]
        with np.errstate(all="ignore"):
            models = interpolate(
                coordinates[kept], bank.outputs[used[kept]] - bank.outputs[self.centre]
            )
            gradient, hessian = self.weights @ models.jacobian, models.hessian(self.weights)
            if bank.vector:
                hessian += 2 * models.jacobian.T @ models.jacobian
        if not np.isfinite(hessian).all() or not np.isfinite(gradient).all():
            self.radius *= SHRINK**2
            return basis
        if new and "ucb" in options.variant:
            effects = models.jacobian.T[k - len(new) :] / self.radius
            self.bandit.add(basis[k - len(new) :].copy(), effects, self.weights)
        self._try_step(basis, gradient, hessian, new)
        return basis

    def _try_step(self, basis: Array, gradient: Array, hessian: Array, new: list[int]) -> None:
        bank, value = self.bank, self.bank.values[self.centre]
        z = minimise_on_unit_ball(gradient, hessian)
        predicted, length = -(gradient @ z + z @ hessian @ z / 2), float(np.linalg.norm(z))
        ratio = -math.inf
        if predicted > 4e-16 * abs(value):
            trial = bank.evaluate(self.x + self.radius * (z @ basis))
            ratio, new = (value - bank.values[trial]) / predicted, [*new, trial]
        self.centre = min([self.centre, *new], key=lambda index: bank.values[index])
        if ratio < ACCEPTANCE:
            self.radius *= SHRINK
        elif ratio > VERY_SUCCESSFUL and length > 0.75:
            self.radius = min(GROW * self.radius, WIDEST * self.options.radius)
            self.coasting = True


def ss_pounders_iterations(x: Array, bank: Bank, options: Options) -> Iterations:
    solver, at_restart = _Solver(bank, x, options), math.inf
    for iteration in count():
        origin = solver.x.copy()
        basis = solver.iterate(iteration)
        value = float(bank.values[solver.centre])
        yield Iteration(origin, basis, solver.x, value)
        if bank.vector and value == 0:
            return "converged"
        if solver.radius < max(options.min_radius, 1e-14 * np.abs(solver.x).max()):
            if not len(basis):
                return "failed"
            # The radius can collapse for want of the right directions, so look once more.
            if len(basis) == solver.d or at_restart - value <= 1e-8 * abs(value):
                return "converged"
            solver.radius, at_restart = math.sqrt(options.radius * options.min_radius), value
    raise AssertionError
