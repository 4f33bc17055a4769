"""A batch's gradient and direction for some linear layers, over their parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...._constants import STEP
from ...._directions.batch import Directions, Params
from ...._directions.layers import LayerSums, down_rows, up_step
from ...._directions.pieces import Dense, Piece, is_factored, matrix_shape, outer
from ...._directions.streams import working_dtype
from ...._directions.whitening import InputStatistics
from ...._oracle.duals import plus
from ...._oracle.structure import Layer
from ...objective import Objective


@dataclass
class Estimate:
    """A step subtracts a multiple of `direction`."""

    direction: Directions
    slope: float  # along `direction`, weight decay included
    rated_slope: float  # the same, at the groups' rates
    movement: float  # of a head's outputs along `direction`, relative to their size or to 1
    inputs: dict[int, InputStatistics]  # with this batch's blended in
    tied: bool  # whether a weight is also used elsewhere, as an embedding is
    share: float  # of the decrease, for a head, where the sublayers have 1


def estimate(
    objective: Objective,
    layers: Sequence[Layer],
    rows: Sequence[int],
    sums: dict[int, Any],
    inputs: Mapping[int, InputStatistics],
    weights: Mapping[int, Tensor] | None = None,
) -> Estimate:
    """Takes the entries of `layers` and `rows` out of `sums`. Hidden layers have `weights`."""
    gradient, direction, updated, size = Directions(1, {}), Directions(1, {}), {}, 0.0
    layers = [layer for layer in layers if layer.weight in sums]
    sizes = {x.weight: (sums[x.weight].totals["energy"], x.outputs) for x in layers}
    sizes |= {
        i: (sums[i].float().square().sum(), sums[i].shape[-1:].numel()) for i in rows if i in sums
    }
    scales = _scales(sizes, weights or {})
    for layer in layers:
        summed = sums.pop(layer.weight)
        if "size" in summed.totals:
            size = max(size, summed.totals["size"].item() / summed.count)
        old, new = inputs.get(layer.weight), summed.totals["inputs"]
        known = updated[layer.weight] = old.updated(new) if old else InputStatistics.from_sums(new)
        if weights is not None:
            known = known.spread(_excess_width(layer))
        found = _layer_pieces(objective, layer, summed, known, scales[layer.weight])
        gradient.pieces |= found[0]
        direction.pieces |= found[1]
    for index in filter(sums.__contains__, rows):
        param = objective.params[index].detach()
        summed = sums[index].to(working_dtype(param)) + objective.decay.get(index, 0.0) * param
        gradient.pieces[index] = _whole(summed, param)
        direction.pieces[index] = _whole(summed * scales[index], param)
    slope = rated = gradient.inner(direction).item()
    if any(objective.rates[index] != 1 for index in direction.pieces):
        rated = gradient.inner(direction.scaled(objective.rates)).item()
    movement = math.sqrt(max(slope, 0)) / max(size, 1.0)
    tied, share = any(x.tied for x in layers), max(map(_excess_width, layers), default=1) ** -0.5
    return Estimate(direction, slope, rated, movement, updated, tied, share)


def _excess_width(layer: Layer) -> float:
    """A wide layer can fit each row by its own input, and not by what the rows share.

    So a hidden one's step favours the mean input by this factor. A head is slowed by its root, or
    it would fit a small data set before the layers below it had learnt anything.
    """
    return 1 + STEP.mean_weight * max(layer.inputs - STEP.narrow, 0)


def _scales(
    sizes: Mapping[int, tuple[Tensor, int]], weights: Mapping[int, Tensor]
) -> dict[int, Tensor]:
    """As in Adam, each layer's outputs move about as far, however large its gradient is.

    `sizes` has the squared norm of each one's ∂L/∂y, and its outputs.
    """
    if not sizes:
        return {}
    device = next(iter(sizes.values()))[0].device
    total = torch.stack([energy.to(device) for energy, _ in sizes.values()]).sum()
    usual = total / sum(outputs for _, outputs in sizes.values())
    return {
        index: (usual.to(energy) * outputs / energy).nan_to_num(posinf=0.0).sqrt()
        * weights.get(index, 1.0)
        for index, (energy, outputs) in sizes.items()
    }


def _layer_pieces(
    objective: Objective, layer: Layer, sums: LayerSums, inputs: InputStatistics, scale: Tensor
) -> tuple[dict[int, Piece], dict[int, Piece]]:
    params, decay = objective.params, objective.decay
    first = layer.weight if layer.down is None else layer.down
    bias = layer.bias if layer.bias is not None and objective.rates[layer.bias] else None

    def pull(index: int | None) -> Tensor | None:
        """The gradient of weight decay, and of any penalty in the closure."""
        penalty = sums.totals.get(f"penalty {index}")
        if index is None or index not in decay:
            return penalty
        return plus(penalty, decay[index] * params[index].detach())

    if (extra := pull(first)) is not None:
        sums = sums.pulled(extra.T if layer.transposed else extra)
    if (extra := pull(bias)) is not None:
        sums = sums.bias_pulled(extra)
    left = sums.left
    if layer.down is not None:
        left = down_rows(left, params[layer.weight], params[first])
    right = inputs.solve(sums.right, bias=bias is not None) * scale
    gradient = _pieces(sums.left, sums.right, params, first, bias, layer.transposed)
    direction = _pieces(left, right, params, first, bias, layer.transposed)
    if layer.down is not None:
        up = params[layer.weight].detach()
        grad = plus(sums.totals["up"], pull(layer.weight))
        assert grad is not None
        gradient[layer.weight] = _whole(grad, up)
        direction[layer.weight] = _whole(up_step(grad, sums, inputs, params[first]) * scale, up)
    return gradient, direction


def _pieces(
    left: Tensor, right: Tensor, params: Params, weight: int, bias: int | None, transposed: bool
) -> dict[int, Piece]:
    """`leftᵀ right`, whose last column is the bias's."""
    sides = (right[:, :-1], left) if transposed else (left, right[:, :-1])
    pieces = {weight: outer(*sides, params[weight])}
    if bias is not None and not is_factored(params[bias]):
        pieces[bias] = Dense((right[:, -1] @ left)[None], [0])
    return pieces


def _whole(matrix: Tensor, param: Tensor) -> Piece:
    if not is_factored(param):
        return Dense(matrix.reshape(1, -1), [0])
    matrix = matrix.reshape(matrix_shape(param.shape))
    eye = torch.eye(min(matrix.shape), dtype=matrix.dtype, device=matrix.device)
    return outer(eye, matrix, param) if len(eye) == len(matrix) else outer(matrix.T, eye, param)
