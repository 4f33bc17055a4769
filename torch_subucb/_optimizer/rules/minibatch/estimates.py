"""A batch's gradient and direction for some linear layers, over their parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...._directions.batch import Directions, Params
from ...._directions.layers import LayerSums, Moments, balanced_pull, down_rows, up_step
from ...._directions.pieces import Dense, Piece, is_factored, outer
from ...._oracle.duals import plus
from ...._oracle.structure import Layer
from ...objective import Objective


@dataclass
class Estimate:
    """A step subtracts a multiple of `direction`."""

    gradient: Directions  # weight decay included
    direction: Directions
    slope: float  # along `direction`, at the groups' rates
    movement: float  # of a head's outputs along `direction`, relative to their size or to 1
    moments: dict[int, Moments]  # of the layers' inputs, with this batch's blended in
    tied: bool  # whether a weight is also used elsewhere, as an embedding is


def estimate(
    objective: Objective,
    layers: Sequence[Layer],
    sums: dict[int, LayerSums],
    moments: Mapping[int, Moments],
    weights: Mapping[int, Tensor],
    mean_weight: float = 1.0,
) -> Estimate:
    """Takes the layers' entries out of `sums`. `weights` scale the layers' directions.

    `mean_weight` scales the part of each that acts on the mean input, as a bias would.
    """
    gradient, direction, updated = Directions(1, {}), Directions(1, {}), {}
    size = 0.0
    for layer in layers:
        if (own := sums.pop(layer.weight, None)) is not None:
            size = (
                max(size, own.totals["size"].item() / own.count) if "size" in own.totals else size
            )
            if "first" in own.totals:
                updated[layer.weight] = Moments.of(own, moments.get(layer.weight))
            known = (updated.get(layer.weight) or moments[layer.weight]).spread(mean_weight)
            found = _layer_pieces(objective, layer, own, known, weights.get(layer.weight))
            gradient.pieces |= found[0]
            direction.pieces |= found[1]
    slope = gradient.inner(direction.scaled(objective.rates)).item()
    movement, tied = math.sqrt(max(slope, 0)) / max(size, 1.0), any(x.tied for x in layers)
    return Estimate(gradient, direction, slope, movement, updated, tied)


def _layer_pieces(
    objective: Objective, layer: Layer, sums: LayerSums, moments: Moments, weight: Tensor | None
) -> tuple[dict[int, Piece], dict[int, Piece]]:
    params, decay, scale = objective.params, objective.decay, 1.0 if weight is None else weight
    first = layer.weight if layer.down is None else layer.down
    bias = layer.bias if layer.bias is not None and objective.rates[layer.bias] else None

    def pull(index: int | None) -> Tensor | None:
        """The gradient of weight decay, and of any penalty in the closure."""
        own = sums.totals.get(f"penalty {index}")
        if index is None or index not in decay:
            return own
        return plus(own, decay[index] * params[index].detach())

    def pulled(extra: Tensor | None) -> LayerSums:
        own = sums if extra is None else sums.pulled(extra.T if layer.transposed else extra)
        return own if (on_bias := pull(bias)) is None else own.bias_pulled(on_bias)

    true = used = pulled(extra := pull(first))
    if layer.down is not None and extra is not None and not layer.transposed:
        used = pulled(balanced_pull(extra, params[layer.weight], params[first]))
    left = used.left if layer.down is None else down_rows(used.left, params[layer.weight])
    right = moments.solve(used.right, bias=bias is not None) * scale
    gradient = _pieces(true.left, true.right, params, first, bias, layer.transposed)
    direction = _pieces(left, right, params, first, bias, layer.transposed)
    if layer.down is not None:
        up = params[layer.weight].detach()
        own = plus(sums.totals["up"], pull(layer.weight))
        assert own is not None
        gradient[layer.weight] = _whole(own, up)
        direction[layer.weight] = _whole(up_step(own, sums, moments, params[first]) * scale, up)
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
    return outer(matrix.T, torch.eye(matrix.shape[1]).to(matrix), param)
