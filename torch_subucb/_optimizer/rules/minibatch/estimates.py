"""Hand a batch's sums to the update, and put its changes in the form of a direction."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ...._constants import STEP
from ...._directions.batch import Directions
from ...._directions.layers import LayerSums
from ...._directions.pieces import Dense, Piece, is_factored, matrix_shape, outer
from ...._directions.streams import working_dtype
from ...._directions.update import State, adapter_update, weight_update
from ...._oracle.duals import plus
from ...._oracle.structure import Layer
from ...objective import Objective


@dataclass
class Estimate:
    """A step subtracts the rate times `direction`."""

    direction: Directions = field(default_factory=lambda: Directions(1, {}))
    states: dict[int, dict[str, Any]] = field(default_factory=dict)  # by a layer's weight
    slopes: list[Tensor] = field(default_factory=list)  # along its parts, at the groups' rates

    def slope(self) -> float:
        """Return the slope along `direction`, weight decay included. It waits for the device."""
        if not self.slopes:
            return 0.0
        return torch.stack([x.to(self.slopes[0]) for x in self.slopes]).sum().item()


def estimate(
    objective: Objective,
    layers: Sequence[Layer],
    rows: Sequence[int],
    sums: dict[int, Any],
    states: Mapping[int, dict[str, Any]],
    weights: Mapping[int, Tensor],
    mean_weight: float = 1.0,
) -> Estimate:
    """Take the entries of `layers` and `rows` out of `sums`. `weights` multiply some changes."""
    found, alike = Estimate(), defaultdict[Any, list[Layer]](list)
    for layer in (layer for layer in layers if layer.weight in sums):
        param, state = objective.params[layer.weight], states.get(layer.weight, {})
        if layer.down is None:
            _whole_weight(found, objective, layer, sums.pop(layer.weight), state, weights)
        else:
            shapes = layer.inputs, layer.outputs, param.numel()
            alike[shapes, param.device, param.dtype, state.get("step"), *state].append(layer)
    for group in alike.values():
        _adapters(found, objective, group, sums, states, weights, mean_weight)
    for index in (index for index in rows if index in sums):
        _rows(found, objective, index, sums.pop(index), weights)
    return found


def _adapters(
    found: Estimate,
    objective: Objective,
    layers: Sequence[Layer],
    sums: dict[int, Any],
    states: Mapping[int, dict[str, Any]],
    weights: Mapping[int, Tensor],
    mean_weight: float,
) -> None:
    """Update adapters of one shape together, so that a GPU gets few launches."""
    like, own = objective.params[layers[0].weight], [sums.pop(x.weight) for x in layers]
    ups, downs = [x.weight for x in layers], [x.down for x in layers if x.down is not None]

    def stacked(tensors: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(tensors)).detach().to(like.device, working_dtype(like))

    def factors(indices: list[int], gradients: list[Tensor]) -> tuple[Tensor, Tensor]:
        values, totals = [], []
        for layer, summed, index, gradient in zip(layers, own, indices, gradients, strict=True):
            pull = _pull(objective, summed, index)
            values.append(layer.upright(index, objective.params[index]))
            totals.append(gradient if pull is None else gradient + layer.upright(index, pull))
        return stacked(values), stacked(totals)

    names = ("inputs", "outputs", "energies", "between")
    batch = {name: stacked([x.totals[name] for x in own]) for name in names}
    batch["between"] = batch["between"] / batch["inputs"][:, :1, :1].clamp_min(1)
    batch["spread"] = _spread(batch, layers[0].outputs)
    down, batch["down"] = factors(downs, [x.left.T @ x.right[:, :-1] for x in own])
    up, batch["up"] = factors(ups, [x.totals["up"] for x in own])
    count, state = _split(states.get(ups[0], {}))
    state = {name: stacked([states[index][name] for index in ups]) for name in state}

    down_change, up_change, state = adapter_update(down, up, batch, state, count, mean_weight)

    weight = stacked([weights[index].to(like.device) for index in ups])[:, None, None]
    for indices, change, name in ((downs, down_change, "down"), (ups, up_change, "up")):
        change = change * weight
        slopes = (change * batch[name]).sum((1, 2))
        found.slopes.append(_rated_sum(slopes, [objective.rates[index] for index in indices]))
        for layer, index, matrix in zip(layers, indices, change, strict=True):
            piece = _as_piece(layer.upright(index, matrix), objective.params[index])
            found.direction.pieces[index] = piece
    for index, *values in zip(ups, *state.values(), strict=True):
        found.states[index] = {"step": count + 1, **dict(zip(state, values, strict=True))}


def _whole_weight(
    found: Estimate,
    objective: Objective,
    layer: Layer,
    sums: LayerSums,
    stored: dict[str, Any],
    weights: Mapping[int, Tensor],
) -> None:
    params, rates = objective.params, objective.rates
    bias = layer.bias if layer.bias is not None and rates[layer.bias] else None
    if (pull := _pull(objective, sums, layer.weight)) is not None:
        sums = sums.pulled(layer.upright(layer.weight, pull))
    if bias is not None and (pull := _pull(objective, sums, bias)) is not None:
        sums = sums.bias_pulled(pull)
    left, right, batch = sums.left, sums.right, dict(sums.totals)
    if layer.is_output or "outputs" not in batch:
        batch["spread"] = left.new_full((1, 1), STEP.head_spread * layer.outputs**0.5)
    else:
        batch["spread"] = _spread(batch, layer.outputs)
    count, state = _split(stored)
    state = {name: value.to(left) for name, value in state.items()}

    scales, solved, state = weight_update(left, right, batch, state, count, bias=bias is not None)

    found.states[layer.weight] = {"step": count + 1, **state}
    if layer.weight in weights:
        solved *= weights[layer.weight].to(solved)
    # A head's `left` may be as large as the logits, and nothing else holds it.
    roots, is_own = scales.sqrt(), layer.is_output and left.is_contiguous()
    left = left.mul_(roots) if is_own else left * roots
    gram = left @ left.T
    left *= roots
    found.slopes.append(rates[layer.weight] * (gram * (solved[:, :-1] @ right[:, :-1].T)).sum())
    sides = (solved[:, :-1], left) if layer.transposed else (left, solved[:, :-1])
    found.direction.pieces[layer.weight] = outer(*sides, params[layer.weight])
    if bias is not None and not is_factored(params[bias]):
        found.slopes.append(rates[bias] * solved[:, -1] @ gram @ right[:, -1])
        found.direction.pieces[bias] = Dense((solved[:, -1] @ left)[None], [0])


def _rows(
    found: Estimate,
    objective: Objective,
    index: int,
    gradient: Tensor,
    weights: Mapping[int, Tensor],
) -> None:
    """An embedding's rows are its outputs. They are as new as a head, and move as fast."""
    param = objective.params[index].detach().to(working_dtype(objective.params[index]))
    gradient = gradient.to(param) + objective.decay.get(index, 0.0) * param
    length = torch.linalg.vector_norm(param)
    length = torch.where(length > 0, length, param.numel() ** 0.5)
    unit = (gradient / torch.linalg.vector_norm(gradient)).where(gradient != 0, 0)
    change = STEP.head_spread * length * unit
    if index in weights:
        change *= weights[index].to(change)
    found.slopes.append(objective.rates[index] * (change * gradient).sum())
    found.direction.pieces[index] = _as_piece(change, param)


def _spread(batch: State, outputs: int) -> Tensor:
    """Return the typical length of a layer's outputs, with two last dimensions of length 1.

    A layer that begins at zero takes its inputs' size instead. An adapter's is in the units of its
    own result, and it is zero while no gradient has shown how that is scaled.
    """
    count, logarithms = batch["outputs"].unbind(-1)
    tokens, _, squares = batch["inputs"].unbind(-2)
    like_inputs = (outputs * (squares / tokens.clamp_min(1)).mean(-1)).sqrt()
    length = torch.where(count > 0, (logarithms / count).exp(), like_inputs)
    if "energies" in batch:
        own, at_outputs = batch["energies"].unbind(-1)
        length = length * (at_outputs / own).sqrt().where(own != 0, 0)
    return length[..., None, None]


def _split(stored: dict[str, Any]) -> tuple[int, State]:
    """Return the count of steps in a parameter's state, and the update's own part of it."""
    others = ("step", "average", "iterate")
    return stored.get("step", 0), {name: x for name, x in stored.items() if name not in others}


def _pull(objective: Objective, sums: LayerSums, index: int) -> Tensor | None:
    """Return the gradient of weight decay, and of any penalty in the closure."""
    penalty = sums.totals.get(f"penalty {index}")
    if index not in objective.decay:
        return penalty
    return plus(penalty, objective.decay[index] * objective.params[index].detach())


def _rated_sum(slopes: Tensor, rates: list[float]) -> Tensor:
    """Return Σ rate · slope. A list of equal rates is not uploaded to the device."""
    if len(set(rates)) == 1:
        return rates[0] * slopes.sum()
    return slopes @ slopes.new_tensor(rates)


def _as_piece(matrix: Tensor, param: Tensor) -> Piece:
    if not is_factored(param):
        return Dense(matrix.reshape(1, -1), [0])
    matrix = matrix.reshape(matrix_shape(param.shape))
    eye = torch.eye(min(matrix.shape), dtype=matrix.dtype, device=matrix.device)
    return outer(eye, matrix, param) if len(eye) == len(matrix) else outer(matrix.T, eye, param)
