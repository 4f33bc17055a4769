"""Run Algorithm 3 of the paper, with the constants of its experiments.

Given a plan, it runs at any size: a large tensor's Gaussian directions are held as two factors,
and the window is as long as a budget allows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch

from .._bandit.window import Window, least_squares_coefficients
from .._directions.batch import Directions
from .._directions.pieces import Factored
from .._directions.sketches import dense_sketch, gaussian_sketch
from .objective import Objective
from .plan import Plan
from .report import Found, StepReport, Trial, failure_of
from .settings import Settings

SHRINK = 0.5  # β
SUFFICIENT_DECREASE = 1e-8  # σ
MOST_BACKTRACKS = 60
DIRECTIONS = 4
WINDOW_BYTES, WINDOW_DIRECTIONS = 2**26, 512


@dataclass
class PaperState:
    window: Window = field(default_factory=Window)
    bound: float | None = None  # U


def paper_step(
    objective: Objective,
    state: PaperState,
    settings: Settings,
    sufficient_decrease: float = SUFFICIENT_DECREASE,
    plan: Plan | None = None,
) -> Found:
    """Find a step. With `ucb=False` and σ = 1/2 this is Algorithm 1."""
    params, p, share = objective.params, settings.directions or DIRECTIONS, settings.averaging
    d = sum(param.numel() for param in params.values())
    if plan is None or settings.sketch != "gaussian":
        sketch = dense_sketch(settings.sketch, p, params, settings.seed)
    else:
        sketch = gaussian_sketch(p, params, settings.seed, {}) * p**-0.5
    if settings.reading != "listing":  # whose entries have the variance 1/p
        sketch = sketch * math.sqrt(p / d if settings.reading == "unit-columns" else p)
    # The paper's sum runs from k - M to k.
    keep = (
        settings.window or min(math.ceil(d / p), _affordable(sketch, settings) if plan else d)
    ) + 1
    chunk = settings.chunk_size or (plan.chunk if plan else None)
    regulariser, bonus = settings.regulariser or 1 / d, None
    directions = sketch.select(0, p - 1) if settings.ucb else sketch
    slopes, bound = torch.zeros(0, dtype=torch.float64, device="cpu"), state.bound

    def averaged_bound() -> float:
        prose = settings.reading == "prose"
        sketched = least_squares_coefficients(directions, slopes) if prose else slopes
        new = d / len(slopes) * sketched.norm().item()
        return new if bound is None else share * bound + (1 - share) * new

    if directions.count:
        slopes = objective.measure([directions], chunk)
        bound = averaged_bound()
    if settings.ucb and slopes.isfinite().all():
        explorer = sketch.select(p - 1, p)
        chosen = state.window.choose(
            explorer, regulariser=regulariser, bound=bound or 0.0, dimension=d
        )
        # It mixes the window's directions, which mix earlier ones. The least terms would pile up.
        chosen = chosen.truncated(keep * p + 1)
        bonus = (bound or 0.0) * state.window.uncertainty(chosen, regulariser)
        slopes = torch.cat([slopes, objective.measure([chosen], chunk)])
        directions = Directions.cat([directions, chosen])
        if p == 1:  # there is no random column, so U comes from the responses at hand
            bound = averaged_bound()

    reason = failure_of(objective.loss, slopes)
    report = StepReport(reason or "line search failed", objective.loss, rule="algorithm-3")
    report = replace(report, slopes=tuple(slopes.tolist()), bound=bound, bonus=bonus)
    if reason is not None:
        return None, report
    if settings.ucb:
        state.bound = bound
        state.window.add(directions, slopes, keep=keep)

    directions = objective.on_touched(directions)
    coefficients = least_squares_coefficients(directions, slopes)
    projection, slope = directions.combine(coefficients), (coefficients @ slopes).item()
    for backtracks in range(MOST_BACKTRACKS):
        alpha = settings.lr * SHRINK**backtracks
        step = projection * -alpha
        value = objective.value(step)
        if value < objective.loss - sufficient_decrease * alpha * slope:
            return Trial(step, value, alpha, backtracks), report
    return None, replace(report, backtracks=MOST_BACKTRACKS)


def _affordable(sketch: Directions, settings: Settings) -> int:
    """Return the longest window within the budget.

    In factors, each round holds a copy of all before.
    """
    rounds = (settings.memory or WINDOW_BYTES) // sketch.nbytes
    if any(isinstance(piece, Factored) for piece in sketch.pieces.values()):
        rounds = math.isqrt(rounds)
    return max(min(rounds, WINDOW_DIRECTIONS // sketch.count) - 1, 1)
