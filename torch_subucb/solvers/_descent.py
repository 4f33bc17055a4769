"""These solvers work from directional derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import torch

from .._bandit.window import Window
from .._checks import size_at
from .._directions.batch import Directions
from .._directions.streams import derive
from .._rules.objective import Objective
from .._rules.paper import paper_step
from .._rules.plan import Plan
from .._rules.report import Found
from .._rules.settings import Settings
from .._rules.state import State
from ._arm import choose, least_covered_axis, to_directions, to_rows, window_rows
from ._bank import Array, Bank
from ._convergence import look_around
from ._driver import Iteration, Iterations
from ._space import Space, typical_sizes

PATIENCE = 5  # iterations in a row without progress, before stopping
Rule = Callable[[Objective, State, Settings], Found]


@dataclass
class SlopeOracle:
    """It calls the user's `jvp`, or else takes forward differences at one evaluation a slope."""

    bank: Bank
    jvp: Callable[[Array, Array], float] | None
    calls: int = 0

    def __call__(self, x: Array, direction: Array) -> float:
        if self.jvp is not None:
            self.calls += 1
            slope = np.asarray(self.jvp(x.copy(), direction.copy()), dtype=float)
            if slope.size != 1:
                raise ValueError(f"jvp(x, v) must return a scalar, not shape {slope.shape}.")
            return slope.item()
        if not direction.any():
            return 0.0
        h = self._gap(x, direction)
        for signed in (h, -h):
            if math.isfinite(value := self.bank.value(x + signed * direction)):
                return float((value - self.bank.value(x)) / signed)
        return 0.0  # the function fails on both sides, so the step must keep off this direction

    def along(self, x: Array, directions: Sequence[Array]) -> list[float]:
        if self.jvp is None:  # so that workers can share them
            points = [x + self._gap(x, row) * row for row in directions if row.any()]
            self.bank.evaluate_all([point for point in points if np.isfinite(point).all()])
        return [self(x, row) for row in directions]

    def _gap(self, x: Array, direction: Array) -> float:
        """Return the root of the function's precision."""
        share = 3.5e-4 if self.bank.is_coarse else 1.5e-8
        return float(share * max(float(np.linalg.norm(x)), 1.0) / np.linalg.norm(direction))


def _checked(bank: Bank, x: Array) -> tuple[str | None, Array]:
    """Return a reason to stop at `x`, or else a better point."""
    space = Space(bank.lower, bank.upper, np.maximum(np.abs(x), typical_sizes(bank.points[0])))
    verdict = look_around(bank, space, bank.evaluate(x))
    return verdict.reason, bank.points[verdict.centre].copy()


@dataclass(kw_only=True)
class _ArrayObjective(Objective):
    oracle: SlopeOracle
    measured: list[Array] = field(default_factory=list)

    def point(self, displacement: Directions) -> Array:
        return self.params[0].numpy() + to_rows(displacement)[0]

    def evaluate(self) -> None:
        """The loss is given."""

    def make_plan(self, old: Plan | None) -> Plan:
        return Plan(trainable=[0], used=[0])

    def loss_after(self, displacement: Directions) -> float:
        return self.oracle.bank.value(self.point(displacement))

    def exact_slopes(self, batches: Sequence[Directions], chunk: int | None) -> torch.Tensor:
        rows = [row for batch in batches for row in to_rows(batch)]
        self.measured += rows
        slopes = self.oracle.along(self.params[0].numpy(), rows)
        self.precision = torch.finfo(
            torch.float if self.oracle.bank.is_coarse else torch.double
        ).eps
        return torch.tensor(slopes, dtype=torch.float64)


def paper_rule(**constants: Any) -> Rule:
    return lambda objective, state, settings: paper_step(
        objective, state.paper, settings, **constants
    )


def line_search_descent(
    x: Array,
    oracle: SlopeOracle,
    rule: Rule,
    *,
    directions: int | list[int] | None,
    window: int | None,
    ucb: bool,
    sketch: str,
    reading: str,
    seed: int,
    tol: float,
) -> Iterations:
    """Run Algorithms 1 and 3, and the optimizer's default, by the optimizer's own step rules."""
    state, idle = State(probation=0), 0
    for k in count():
        start = state.last_loss = oracle.bank.value(x)
        objective = _ArrayObjective({0: torch.from_numpy(x)}, {0: 1.0}, loss=start, oracle=oracle)
        settings = Settings(
            1.0,
            size_at(directions, k),
            window,
            ucb,
            sketch,
            None,
            derive(seed, k),
            k,
            reading=reading,
        )
        trial, report = rule(objective, state, settings)
        origin, x = x, objective.point(trial.step) if trial else x
        yield Iteration(origin, np.array(objective.measured), x, trial.value if trial else start)
        idle = 0 if trial and start - trial.value > tol * abs(start) else idle + 1
        if idle == PATIENCE:
            if report.reason == "non-finite slope":
                return "failed"
            (reason, x), idle = _checked(oracle.bank, x), 0
            if reason is not None:
                return reason
    raise AssertionError


def linear_ucb_descent(
    x: Array,
    oracle: SlopeOracle,
    *,
    step_size: float | Sequence[float] | Callable[[int], float],
    gradient_bound: float | Callable[[Array], float],
    regulariser: float,
    window: int,
    tol: float,
) -> Iterations:
    """Run Algorithm 2.

    It has no line search: a step is shortened only if the function fails there.
    """
    memory, flat = Window(), 0
    sizes = None if callable(step_size) else np.atleast_1d(step_size)
    for k in count():
        bound = gradient_bound(x.copy()) if callable(gradient_bound) else gradient_bound
        explorer = least_covered_axis(len(x), window_rows(memory, len(x)))
        s = choose(memory, explorer, regulariser=regulariser, bound=float(bound))
        if not math.isfinite(r := oracle(x, s)):
            return "failed"
        memory.add(to_directions(s[None]), torch.tensor([r], dtype=torch.float64), keep=window + 1)
        alpha = step_size(k) if sizes is None else sizes[min(k, len(sizes) - 1)]  # type: ignore[operator]
        origin, x = x, x - alpha * r * s
        while not math.isfinite(value := oracle.bank.value(x)):
            alpha = alpha / 2 if math.isfinite(alpha) else 0.0
            x = origin - alpha * r * s
        yield Iteration(origin, s[None], x, value)
        flat = flat + 1 if np.linalg.norm(x - origin) <= tol * np.linalg.norm(x) else 0
        if flat > len(x) + window:
            (reason, x), flat = _checked(oracle.bank, x), 0
            if reason is not None:
                return reason
    raise AssertionError
