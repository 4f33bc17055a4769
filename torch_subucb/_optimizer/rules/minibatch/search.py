"""Hand the head's direction and the sublayers' to the step-size controller."""

from __future__ import annotations

import math

from ...._constants import STEP
from ...._directions.batch import Directions
from ...closure_objective import ClosureObjective
from ...controller import Controller, Line, Multiples, Part, Tried
from ...report import Trial
from .estimates import Estimate


def search(
    objective: ClosureObjective,
    controller: Controller,
    estimates: tuple[Estimate, Estimate],
    lr: float,
    precision: float,
) -> tuple[Trial | None, float, bool]:
    """The step, its measured slope over the guessed one, and whether the guess proved uphill.

    `estimates` are the head's and the sublayers'. `precision` is the machine epsilon of h.
    """
    head, hidden = estimates
    farthest = STEP.head_movement / head.movement if head.movement else math.inf
    both = (
        Part("head", head.direction, head.slope, head.rated_slope, farthest, head.tied, head.share),
        Part("hidden", hidden.direction, hidden.slope, hidden.rated_slope, moves_output=True),
    )
    parts = [x for x in both if x.slope > 0 and x.rated_slope > 0]
    slope, uphill = math.nan, False
    # The head's slope is exact. The sublayers' shows in how h moved, apart from their penalty's.
    known = {"head": head.rated_slope, "hidden": objective.penalty_slope(hidden.direction)}

    def attempt(step: Directions, multiples: Multiples) -> Tried:
        nonlocal slope, uphill
        value, change, moved = objective.try_outputs(step)
        pairs = list(zip(parts, multiples, strict=True))
        descent = sum(known[part.name] * t for part, t in pairs) - change
        slope = descent / sum(part.rated_slope * t for part, t in pairs)
        # In 16 bits, h differs by a few rounding errors after any step at all.
        moved = math.sqrt(max(moved**2 - (3 * precision) ** 2, moved**2 / 100))
        climbs = parts[-1] is both[1] and known["hidden"] * multiples[-1] < change
        uphill = climbs if multiples[-1] else uphill
        return Tried(value, descent, moved / STEP.movement, "hidden" if climbs else None)

    trial = controller.search(Line(objective, parts, attempt), lr, objective.oracle.magnitude)
    return trial, slope, uphill
