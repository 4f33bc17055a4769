"""Hand a batch's sums to the update, and put its changes in the form of a direction."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._constants import STEP, Guessing
from ..._directions.batch import Directions
from ..._directions.pieces import Dense, as_piece, is_factored, outer
from ..._directions.streams import working_dtype
from ..._directions.sums import named_sums
from ..._directions.update import State, adapter_update, weight_update
from ..._hooks.linear import is_transposed
from ..._hooks.structure import Layer, Structure, Sublayer
from ..._hooks.sums import Sums, stacked
from ..closure_objective import ClosureObjective


class Direction:
    """A step subtracts the rate times `whole`. `weights` multiply the changes of sublayers."""

    def __init__(
        self,
        objective: ClosureObjective,
        structure: Structure,
        sums: Sums,
        weights: Mapping[Sublayer, Tensor],
        guessing: Guessing,
    ) -> None:
        self._objective, self._params, self._sums = objective, objective.params, sums
        self._weights = {index: weight for x, weight in weights.items() for index in x.members}
        self.whole = Directions(1, {})
        self.states: dict[int, dict[str, Any]] = {}  # by a layer's weight
        self._exact = self._add(structure.heads, structure.rows, 1.0)
        layers = [layer for sublayer in structure.sublayers for layer in sublayer.layers]
        rows = [index for sublayer in structure.sublayers for index in sublayer.rows]
        in_head = set(self.whole.pieces)
        self._estimated = self._add(layers, rows, guessing.mean_weight)
        self._hidden = self.whole.pieces.keys() - in_head

    def slopes(self) -> tuple[float, float]:
        """Return the exact part of the slope along `whole`, and the part that was estimated."""
        exact, estimated = (
            torch.stack([x.to(parts[0]) for x in parts]).sum().item() if parts else 0.0
            for parts in (self._exact, self._estimated)
        )
        if self._objective.decay:
            exact += self._objective.penalty_slope(self.whole.restricted(self._hidden))
        return exact, estimated

    def _add(
        self, layers: Sequence[Layer], rows: Sequence[int], mean_weight: float
    ) -> list[Tensor]:
        """Add the changes of these parameters, and return the slopes along them."""
        slopes, alike = [], defaultdict[Any, dict[int, Layer]](dict)
        for layer in layers:
            if layer.weight in self._sums.weights:
                slopes.append(self._whole_weight(layer))
            elif layer.weight in self._sums.adapters:
                down, up = (self._params[index] for index in layer.factors)
                state = self._objective.states.get(layer.weight, {})
                key = up.shape, down.shape, up.device, up.dtype, state.get("step"), *state
                alike[key][layer.weight] = layer
        slopes += [self._adapters(list(group.values()), mean_weight) for group in alike.values()]
        return slopes + [self._rows(index) for index in rows if index in self._sums.direct]

    def _adapters(self, layers: list[Layer], mean_weight: float) -> Tensor:
        """Update adapters of one shape together, so that a GPU gets few launches."""
        states, like = self._objective.states, self._params[layers[0].weight]
        indices = {"down": [x.factors[0] for x in layers], "up": [x.weight for x in layers]}
        down, up = (stacked([self._params[i] for i in own], like) for own in indices.values())
        batch = named_sums(
            stacked([self._sums.adapters.pop(i) for i in indices["up"]], like), down, up
        )
        batch["between"] = batch["between"] / batch["inputs"][:, :1, :1].clamp_min(1)
        scales = _per_layer([layer.scale for layer in layers], up)
        batch["spread"] = _spread(batch["inputs"], batch["outputs"][:, 0], up.shape[1]) / scales
        for name, own in indices.items():
            for number, pull in enumerate(map(self._pull, own)):
                if pull is not None:
                    batch[name][number] += pull
        count, names = _count_and_names(states.get(layers[0].weight, {}))
        state = {name: stacked([states[i][name] for i in indices["up"]], like) for name in names}
        *changes, state = adapter_update(down, up, batch, state, count, mean_weight)
        for index, *values in zip(indices["up"], *state.values(), strict=True):
            self.states[index] = {"step": count + 1, **dict(zip(state, values, strict=True))}
        weights = [self._weights[i] for i in indices["up"] if i in self._weights]
        slope = up.new_zeros(())
        for (name, own), change in zip(indices.items(), changes, strict=True):
            change = change * stacked(weights, like)[:, None, None] if weights else change
            rates = _per_layer([self._objective.rates[index] for index in own], change)
            slope += (rates * change * batch[name]).sum()
            for index, values in zip(own, change.flatten(1)[:, None], strict=True):
                self.whole.pieces[index] = as_piece(values, self._params[index])
        return slope

    def _whole_weight(self, layer: Layer) -> Tensor:
        params, rates = self._params, self._objective.rates
        sums = self._sums.weights.pop(layer.weight)
        transposed, bias = layer.up is not None and is_transposed(layer.up.module), layer.bias
        if (pull := self._pull(layer.weight)) is not None:
            sums = sums.pulled(pull.T if transposed else pull)
        if bias is not None and (pull := self._pull(bias)) is not None:
            sums = sums.bias_pulled(pull)
        left, right, outputs = sums.left, sums.right, sums.left.shape[1]
        if layer.is_output:
            spread = left.new_full((1, 1), STEP.head_spread * outputs**0.5)
        else:
            spread = _spread(sums.inputs, sums.outputs, outputs) / layer.scale
        stored = self._objective.states.get(layer.weight, {})
        count, names = _count_and_names(stored)
        batch = {"inputs": sums.inputs, "spread": spread}
        state = {name: stored[name].to(left) for name in names}
        scales, solved, state = weight_update(
            left, right, batch, state, count, bias=bias is not None
        )
        self.states[layer.weight] = {"step": count + 1, **state}
        if layer.weight in self._weights:
            solved *= self._weights[layer.weight].to(solved)
        # A head's `left` may be as large as the logits, and nothing else holds it.
        roots, is_own = scales.sqrt(), layer.is_output and left.numel() > 2**22
        left = left.mul_(roots) if is_own else left * roots
        gram = left @ left.T
        left *= roots
        sides = (solved[:, :-1], left) if transposed else (left, solved[:, :-1])
        self.whole.pieces[layer.weight] = outer(*sides, params[layer.weight])
        slope = rates[layer.weight] * (gram * (solved[:, :-1] @ right[:, :-1].T)).sum()
        if bias is not None and not is_factored(params[bias]):
            self.whole.pieces[bias] = Dense((solved[:, -1] @ left)[None], [0])
            slope += rates[bias] * solved[:, -1] @ gram @ right[:, -1]
        return slope

    def _rows(self, index: int) -> Tensor:
        """An embedding's rows are its outputs. They are as new as a head, and move as fast."""
        param, gradient = self._params[index], self._pull(index)
        param = param.to(working_dtype(param))
        length = torch.linalg.vector_norm(param)
        length = torch.where(length > 0, length, param.numel() ** 0.5)
        unit = (gradient / torch.linalg.vector_norm(gradient)).where(gradient != 0, 0)
        change = STEP.head_spread * length * unit
        if index in self._weights:
            change *= self._weights[index].to(change)
        self.whole.pieces[index] = as_piece(change.reshape(1, -1), param)
        return self._objective.rates[index] * (change * gradient).sum()

    def _pull(self, index: int) -> Any:
        """Return the gradient of weight decay, and of uses outside linear modules, or None."""
        direct = self._sums.direct.get(index)
        if index not in self._objective.decay:
            return direct
        decay = self._objective.decay[index] * self._params[index]
        return decay if direct is None else direct + decay


def _spread(inputs: Tensor, outputs: Tensor, size: int) -> Tensor:
    """Return the typical length of a layer's outputs, with two last dimensions of length 1.

    A layer that begins at zero takes its inputs' size instead.
    """
    (count, logarithms), (tokens, _, squares) = outputs.unbind(-1), inputs.unbind(-2)
    like_inputs = (size * (squares / tokens.clamp_min(1)).mean(-1)).sqrt()
    return torch.where(count > 0, (logarithms / count).exp(), like_inputs)[..., None, None]


def _count_and_names(stored: State | dict[str, Any]) -> tuple[Any, list[str]]:
    """Return the count of steps in a parameter's state, and the names of the update's tensors."""
    return stored.get("step", 0), [x for x in stored if x not in ("step", "average", "iterate")]


def _per_layer(numbers: list[float], like: Tensor) -> Any:
    """Return a factor for a stack of matrices. Equal numbers are not uploaded to the device."""
    return numbers[0] if len(set(numbers)) == 1 else like.new_tensor(numbers)[:, None, None]
