"""Steer a run of SS-POUNDers: narrow its directions, rescale, restart or stop."""

from __future__ import annotations

import math
from itertools import count

import numpy as np

from .._directions.streams import derive
from ._bank import Array, Bank
from ._convergence import LEAST_SIZE, look_around, measured_sizes
from ._driver import Iteration, Iterations
from ._focus import directions_that_matter
from ._pounders import FEW, Options, Solver
from ._space import Space, typical_sizes

PROGRESS = 0.1  # the share of the value that a run must gain in good time, or it has stalled
PATIENCE = 5  # times the evaluations that looking into a stall would take
FIRST_PROBES = 12  # for the directions that matter; doubled whenever they are too few
NOISE_SAMPLES = 3
AUDIBLE = 3.0  # times the noise: the least change over one radius that a model can use


def ss_pounders_iterations(x: Array, bank: Bank, space: Space, options: Options) -> Iterations:
    if not len(space.free):
        return "converged"
    centre = bank.evaluate(x)
    if options.rescale and bank.vector and options.noise == 0 and len(space.free) <= FEW:
        _size_zeros(bank, space, centre)
    solver = Solver(bank, space, centre, options)
    course = _Smooth(solver) if options.noise == 0 else _Noisy(solver)
    for iteration in count():
        origin = solver.x.copy()
        basis = solver.iterate(iteration)
        yield Iteration(origin, space.displacement(basis), solver.x, solver.value)
        if (reason := course.steer(derive(options.seed, "course", iteration))) is not None:
            return reason
    raise AssertionError


def _size_zeros(bank: Bank, space: Space, centre: int) -> None:
    """A zero says nothing of its variable's size. Among few variables, measuring it is cheap."""
    zeros = space.free[bank.points[centre, space.free] == 0]
    sizes = np.fmin(measured_sizes(bank, space, centre, zeros), (space.upper - space.lower)[zeros])
    ratios = sizes / (space.unit * space.scale[zeros])
    wrong = (ratios > 0) & (ratios < math.inf) & ((ratios < LEAST_SIZE) | (ratios > 1 / LEAST_SIZE))
    space.scale[zeros[wrong]] *= ratios[wrong]


class _Smooth:
    def __init__(self, solver: Solver) -> None:
        self.solver, self.probes = solver, FIRST_PROBES
        self._note_progress()

    def _note_progress(self) -> None:
        self.since, self.value = self.solver.bank.size, self.solver.value

    def steer(self, seed: int) -> str | None:
        """Return a reason to stop, if there is one."""
        solver, bank = self.solver, self.solver.bank
        if bank.vector and solver.value == 0:
            return "converged"
        if solver.settled or solver.radius < solver.least_radius:
            return self._look_around()
        if solver.value < (1 - PROGRESS) * self.value:
            self._note_progress()
        patience = PATIENCE * min(self.probes, solver.d + 1)
        return self._stalled(seed) if bank.vector and bank.size - self.since > patience else None

    def _stalled(self, seed: int) -> str | None:
        solver = self.solver
        if solver.focus is None:
            bank, space = solver.bank, solver.space
            focus = directions_that_matter(bank, space, solver.centre, self.probes, seed)
            if focus is not None:
                solver.restart(
                    solver.centre, max(solver.radius, solver.options.radius), focus=focus
                )
            elif self.probes >= solver.d:
                return self._look_around()
            else:
                self.probes *= 2
        elif solver.value > (1 - PROGRESS**2) * self.value:
            solver.focus = None
        self._note_progress()
        return None

    def _look_around(self) -> str | None:
        solver, space, x = self.solver, self.solver.space, self.solver.x.copy()
        verdict = look_around(solver.bank, space, solver.centre, solver.options.tolerances)
        if verdict.reason is not None:
            return verdict.reason
        if solver.options.rescale:
            found = solver.bank.points[verdict.centre]
            sizes = np.where(found != 0, typical_sizes(found) / space.unit, space.scale)
            widths = (space.upper - space.lower) / space.unit
            space.scale[space.free] = sizes.clip(LEAST_SIZE * space.scale, widths)[space.free]
        step = np.linalg.norm(space.steps_to(solver.bank.points[verdict.centre], x))
        solver.restart(verdict.centre, max(float(step), 10 * solver.least_radius), keep_points=True)
        self._note_progress()
        return None


class _Noisy:
    """It begins again whenever the radius is too small to tell the function from its noise."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self._restart(0)

    def steer(self, seed: int) -> None:
        solver = self.solver
        if solver.signal < AUDIBLE * solver.noise or solver.radius < solver.least_radius:
            self._restart(seed)

    def _restart(self, seed: int) -> None:
        """Begin again from a new sample of the best point, whose own value was probably lucky."""
        solver, bank, level = self.solver, self.solver.bank, self.solver.options.noise
        shape = (NOISE_SAMPLES if level is None else 1, solver.d)
        steps = 100 * solver.least_radius * np.random.default_rng(seed).standard_normal(shape)
        found = bank.evaluate_all([solver.space.moved(solver.x, step) for step in steps])
        found = [index for index in found if math.isfinite(bank.values[index])] or [solver.centre]
        if level is not None:
            solver.noise = level * math.sqrt(bank.outputs.shape[1])
        elif len(found) > 1:
            solver.noise = float(np.linalg.norm(bank.outputs[found].std(0, ddof=1)))
        solver.restart(found[0], solver.options.radius)
