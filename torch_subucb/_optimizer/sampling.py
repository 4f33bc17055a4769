"""Draw a step's directions, measure them, and turn the slopes into gradient estimates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._bandit.window import least_squares_coefficients
from .._directions.batch import Directions, Params
from .._directions.per_example import ExampleSketch
from .._directions.sketches import dense_sketch, gaussian_sketch
from .._oracle.errors import LayoutError
from .._oracle.forward_mode import Slopes
from .._oracle.survey import lane_bytes
from .line_search import Component
from .memory import Block, Plan, Settings
from .objective import Objective, Request

REGULARISER = 1.0  # λ, for directions of unit length
OPTIMISM = 1e3  # U over the largest response, on a step that explores
WHOLE_MOMENT = 1024  # inputs; a wider head keeps only the mean and variance of its inputs


@dataclass
class Sample:
    """The slopes of one step. A component is None if it has no slope or no direction."""

    slopes: Tensor
    gaussian: Component | None = None
    ucb: Component | None = None


def sample_block(
    objective: Objective,
    plan: Plan,
    block: Block,
    settings: Settings,
    *,
    count: int,
    exploit: bool,
    per_example: bool,
) -> Sample:
    """Measure `count` directions. The last is the bandit's, from the window if `exploit`."""
    params = {index: objective.params[index] for index in block.members if objective.rates[index]}
    watch = [index for index in params if index in plan.inputs]
    request = Request([], watch=watch, may_be_flat=block.name == "head")
    request.chunk = settings.chunk_size or _chunk(objective, plan, block)
    fresh = count - exploit
    batches: list[Directions] = []
    if per_example and fresh:
        request.examples = ExampleSketch(
            fresh,
            params,
            settings.seed,
            plan.inputs,
            objective.rates,
            loss_per_token=plan.loss_per_token,
        )
    elif fresh:
        batches.append(_shared_directions(params, plan, block, settings, count, exploit))
    if exploit:
        batches.append(block.window.choose(None, regulariser=REGULARISER, bound=0, dimension=0))
    request.batches = batches

    slopes = objective.measure(request)
    sample = Sample(slopes.values)
    if not (math.isfinite(objective.loss) and slopes.values.isfinite().all()):
        return sample
    touched = slopes.seen.touched
    if request.examples is not None:
        sample.gaussian = _per_example_estimate(objective, request.examples, slopes, block)
    elif fresh:
        directions, values = batches[0].restricted(touched), slopes.values[:fresh]
        c = least_squares_coefficients(directions, values) if values.any() else values
        sample.gaussian = Component(
            directions.combine(c), (c @ values).item(), block.gaussian, size=c.norm().item()
        )
    if exploit and (r := slopes.values[-1].item()) ** 2 > 0:
        sample.ucb = Component(batches[-1].restricted(touched) * r, r * r, block.ucb)
    if sample.gaussian is not None and not sample.gaussian.slope > 0:
        sample.gaussian = None
    _learn_from(slopes, plan, block)
    return sample


def _shared_directions(
    params: Params, plan: Plan, block: Block, settings: Settings, count: int, exploit: bool
) -> Directions:
    """The random directions, and the bandit's among them if it explores.

    All `count` columns are drawn in any case, so that `ucb=False` sees the same ones.
    """
    if settings.sketch == "gaussian":
        drawn = gaussian_sketch(count, params, settings.seed, plan.inputs)
    else:
        drawn = dense_sketch(settings.sketch, count, params, settings.seed)
    if exploit:
        return drawn.select(0, count - 1)
    dimension, window = sum(param.numel() for param in params.values()), block.window
    # In a space this much larger than the window, the last column is orthogonal to it already.
    if not settings.ucb or not window.rounds or dimension > 1000 * len(window.rounds):
        return drawn
    explorer = drawn.select(count - 1, count)
    bound = OPTIMISM * window.responses.abs().max().item()
    chosen = window.choose(explorer, regulariser=REGULARISER, bound=bound, dimension=dimension)
    return Directions.cat([drawn.select(0, count - 1), chosen * explorer.norm()])


def _chunk(objective: Objective, plan: Plan, block: Block) -> int | None:
    """How many directions fit in a pass: a second may add only a share of the weights' memory."""
    if not plan.vmap:
        return 1
    budget = max(plan.weight_bytes // 5, 2**26)
    return 1 + budget // block.lane_bytes if block.lane_bytes else None


def _per_example_estimate(
    objective: Objective, sketch: ExampleSketch, slopes: Slopes, block: Block
) -> Component | None:
    seen = slopes.seen
    if not seen.keys or any(len(parts) != len(seen.keys) for parts in seen.factors.values()):
        raise LayoutError
    total = sum(loss.item() for loss in seen.example_losses)
    if total == 0:
        return None
    # The closure's loss must be a multiple of the sum of the examples' losses.
    r, whole = slopes.by_example[: sketch.count] * (objective.loss / total), slopes.values
    if (r.sum(1) - whole[: sketch.count]).norm() > 0.25 * r.norm():
        raise LayoutError
    keys = torch.cat(seen.keys)
    factors = {index: torch.cat(parts) for index, parts in seen.factors.items()}
    for index in factors.keys() & objective.decay.keys():
        products = sketch.products(index, keys, factors[index]).cpu()
        r = r + objective.decay[index] / len(keys) * products
    slope = r.square().sum().item()
    size = math.sqrt(slope / len(keys))
    return Component(sketch.combine(r, keys, factors), slope, block.gaussian, False, size)


def _learn_from(slopes: Slopes, plan: Plan, block: Block) -> None:
    seen = slopes.seen
    plan.vmap &= not slopes.vmap_failed
    plan.unplanned |= not seen.touched <= {*plan.used, *plan.idle}
    # Batches vary in length, so the estimate rises at once and falls slowly.
    block.lane_bytes = max(lane_bytes(seen.activations), int(0.9 * block.lane_bytes))
    for index, sums in seen.input_sums.items():
        if index in plan.inputs and sums.isfinite().all():
            whole = index in seen.head_inputs and sums.shape[1] <= WHOLE_MOMENT
            rows = torch.cat(seen.head_inputs[index]) if whole else None
            plan.inputs[index] = plan.inputs[index].updated(sums, rows)
