"""Algorithm 3 of the paper, with the constants of its experiments."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch

from ..._bandit.window import Window, least_squares_coefficients
from ..._directions.batch import Directions
from ..._directions.sketches import dense_sketch
from ..objective import Objective, Request
from ..report import StepReport, Trial, failure_of
from ..settings import Settings

AVERAGING = 0.8  # μ
SHRINK = 0.5  # β
SUFFICIENT_DECREASE = 1e-8  # σ
MOST_BACKTRACKS = 60


@dataclass
class PaperState:
    window: Window = field(default_factory=Window)
    bound: float | None = None  # U


def paper_step(
    objective: Objective,
    state: PaperState,
    settings: Settings,
    sufficient_decrease: float = SUFFICIENT_DECREASE,
) -> tuple[Trial | None, StepReport]:
    """Find a step. With `ucb=False` and σ = 1/2 this is Algorithm 1."""
    params, p = objective.params, settings.directions
    assert p is not None
    d = sum(param.numel() for param in params.values())
    sketch = dense_sketch(settings.sketch, p, params, settings.seed)
    directions = sketch.select(0, p - 1) if settings.ucb else sketch
    slopes, touched, bound = torch.zeros(0, dtype=torch.float64, device="cpu"), set(), state.bound

    def measure(batch: Directions) -> None:
        nonlocal slopes
        measured = objective.measure(Request([batch], chunk=settings.chunk_size))
        slopes = torch.cat([slopes, measured.values])
        touched.update(measured.seen.touched)

    def averaged_bound() -> float:
        new = d / len(slopes) * slopes.norm().item()
        return new if bound is None else AVERAGING * bound + (1 - AVERAGING) * new

    if directions.count:
        measure(directions)
        bound = averaged_bound()
    if settings.ucb and slopes.isfinite().all():
        explorer = sketch.select(p - 1, p)
        chosen = state.window.choose(explorer, regulariser=1 / d, bound=bound or 0.0, dimension=d)
        measure(chosen)
        directions = Directions.cat([directions, chosen])
        if p == 1:  # there is no random column, so U comes from the responses at hand
            bound = averaged_bound()

    reason = failure_of(objective.loss, slopes)
    report = StepReport(
        reason or "line search failed", objective.loss, slopes=tuple(slopes.tolist())
    )
    if reason is not None:
        return None, report
    if settings.ucb:
        state.bound = bound
        # The paper's sum runs from k - M to k.
        state.window.add(directions, slopes, keep=(settings.window or math.ceil(d / p)) + 1)

    directions = directions.restricted(touched)
    coefficients = least_squares_coefficients(directions, slopes)
    projection, slope = directions.combine(coefficients), (coefficients @ slopes).item()
    for backtracks in range(MOST_BACKTRACKS):
        alpha = settings.lr * SHRINK**backtracks
        step = projection * -alpha
        value = objective.value(step)
        if value < objective.loss - sufficient_decrease * alpha * slope:
            return Trial(step, value, alpha, backtracks), report
    return None, replace(report, backtracks=MOST_BACKTRACKS)
