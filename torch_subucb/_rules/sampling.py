"""Draw directions that the whole batch shares, measure them, and estimate the gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch import Tensor

from .._bandit.window import Window, least_squares_coefficients
from .._directions.batch import Directions, Params
from .._directions.sketches import dense_sketch, gaussian_sketch
from .line_search import Component, Scale
from .objective import Objective
from .plan import Plan
from .report import Reason, StepReport, failure_of
from .settings import Settings

REGULARISER = 1.0  # λ, for directions of unit length
OPTIMISM = 1e3  # U over the largest response, on a step that explores
VAST = 1000  # dimensions for each entry of a window that any new direction is orthogonal to
WINDOW_BYTES = 2**25
WINDOW_RANK = 16


@dataclass
class Sampler:
    """It holds the paper's bandit over some parameters, and the scales of its directions."""

    window: Window = field(default_factory=Window)
    gaussian: Scale = field(default_factory=Scale)
    ucb: Scale = field(default_factory=Scale)
    patience: int = 2  # steps between two that exploit
    waited: int = 0

    def exploits(self, settings: Settings) -> bool:
        """Return whether it is time to take the bandit's direction from the window."""
        due = settings.ucb and bool(self.window.rounds) and self.waited + 1 >= self.patience
        self.waited = 0 if due else self.waited + 1
        return due

    def remember(self, ascent: Directions, slope: float, window: int | None, horizon: int) -> None:
        """Add a step's estimate of the gradient to the window, as one unit direction."""
        entry = ascent.truncated(WINDOW_RANK)
        if 0 < (length := entry.norm()) < math.inf:
            keep = window or min(horizon, max(WINDOW_BYTES // entry.nbytes, 4))
            response = self.window.responses.new_tensor([slope / length])
            self.window.add(entry * (1 / length), response, keep=keep)


@dataclass
class Sample:
    """It holds the slopes of one step. A component is None if it has no slope or no direction."""

    slopes: Tensor
    dimension: int
    exploited: bool
    gaussian: Component | None = None
    ucb: Component | None = None

    def report(self, loss: float, block: str, rule: str) -> StepReport:
        """Return the report of a step that has yet to succeed."""
        usable = self.gaussian is not None or self.ucb is not None
        fallback: Reason = "line search failed" if usable else "zero gradient"
        reason = failure_of(loss, self.slopes) or fallback
        slopes = tuple(self.slopes.tolist())
        return StepReport(
            reason, loss, slopes=slopes, exploited=self.exploited, block=block, rule=rule
        )


def take_sample(
    objective: Objective,
    plan: Plan,
    members: list[int],
    sampler: Sampler,
    settings: Settings,
    default_count: int,
) -> Sample:
    """Measure directions on `members`. The last is the bandit's."""
    params = {index: objective.params[index] for index in members if objective.rates[index]}
    dimension = sum(param.numel() for param in params.values())
    count = settings.directions or min(default_count, dimension + 1)
    exploit = sampler.exploits(settings)
    batches = []
    if fresh := count - exploit:
        batches.append(_fresh_directions(params, plan, sampler.window, settings, count, exploit))
    if exploit:
        batches.append(sampler.window.choose(None, regulariser=REGULARISER, bound=0, dimension=0))
    slopes = objective.measure(batches, settings.chunk_size or plan.chunk)
    sample = Sample(slopes, dimension, exploit)
    if not (math.isfinite(objective.loss) and slopes.isfinite().all()):
        return sample
    plan.outdated = not {*plan.used, *plan.idle}.issuperset(objective.touched or ())
    if (values := slopes[:fresh]).any():
        directions = objective.on_touched(batches[0])
        c = least_squares_coefficients(directions, values)
        if (slope := (c @ values).item()) > 0:
            estimate = directions.combine(c)
            sample.gaussian = Component(estimate, slope, sampler.gaussian, c.norm().item())
    if exploit and (r := slopes[-1].item()) ** 2 > 0:
        sample.ucb = Component(objective.on_touched(batches[-1]) * r, r * r, sampler.ucb)
    return sample


def _fresh_directions(
    params: Params, plan: Plan, window: Window, settings: Settings, count: int, exploit: bool
) -> Directions:
    """Return the random directions, and the bandit's among them if it explores.

    All `count` columns are drawn in any case, so that `ucb=False` sees the same ones.
    """
    if settings.sketch == "gaussian":
        drawn = gaussian_sketch(count, params, settings.seed, plan.inputs)
    else:
        drawn = dense_sketch(settings.sketch, count, params, settings.seed)
    if exploit:
        return drawn.select(0, count - 1)
    dimension = sum(param.numel() for param in params.values())
    if not settings.ucb or not window.rounds or dimension > VAST * len(window.rounds):
        return drawn
    explorer = drawn.select(count - 1, count)
    bound = OPTIMISM * window.responses.abs().max().item()
    chosen = window.choose(explorer, regulariser=REGULARISER, bound=bound, dimension=dimension)
    return Directions.cat([drawn.select(0, count - 1), chosen * explorer.norm()])
