"""Add up what a step's calls of its layers say of their gradients."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._directions.batch import Params
from .._directions.streams import working_dtype
from .._directions.sums import Use, WeightSums, adapter_sums, eye
from .._directions.whitening import input_sums
from .._ranks import Ranks
from .recorder import LayerCall

_UNLIKE = "The ranks' closures run different layers. Give every rank the same kind of batch."


class Sums:
    """Each dict goes by the index of a parameter, which for a layer is its `weight`."""

    def __init__(self, params: Params) -> None:
        self._params = params
        self.adapters: dict[int, Tensor] = {}  # as `adapter_sums` gives them
        self.weights: dict[int, WeightSums] = {}
        self.direct: dict[int, Tensor] = {}  # gradients from uses outside any linear module
        self._features: dict[int, Tensor] = {}  # input sums of output layers in a fused loss

    def add(self, found: Sequence[tuple[LayerCall, Tensor]]) -> None:
        """Take in calls, each with its gradient. Adapters of one shape are handled together."""
        alike = defaultdict[Any, list[tuple[LayerCall, Tensor]]](list)
        for call, g in found:
            weight, x = self._params[call.layer.weight], call.x.tensor
            is_whole = call.layer.down is None
            key = call if is_whole else (x.shape, weight.shape, weight.device, id(call.real))
            alike[key].append((call, g))
        for group in alike.values():
            calls, like = [call for call, _ in group], self._params[group[0][0].layer.weight]
            x = stacked([call.x.read() for call in calls], like).flatten(1, -2)
            g = stacked([g for _, g in group], like).reshape(*x.shape[:2], -1)
            lengths = stacked([call.lengths for call in calls], like).view(x.shape[:2])
            real = x.new_ones(x.shape[1]) if calls[0].real is None else calls[0].real.to(x)
            if calls[0].layer.down is None:
                sums = WeightSums.of(Use(x[0], g[0], lengths[0], real))
                _accumulate(self.weights, calls[0].layer.weight, sums)
                continue
            downs = stacked([self._params[call.layer.factors[0]] for call in calls], like)
            ups = stacked([self._params[call.layer.weight] for call in calls], like)
            rows = adapter_sums(Use(x, g, lengths, real), downs, ups)
            for call, row in zip(calls, rows, strict=True):
                _accumulate(self.adapters, call.layer.weight, row)

    def add_direct(self, index: int, g: Tensor) -> None:
        _accumulate(self.direct, index, g.to(working_dtype(g)))

    def add_features(self, index: int, x: Tensor) -> None:
        rows = x.reshape(-1, x.shape[-1]).to(self._params[index].device, working_dtype(x))
        _accumulate(self._features, index, input_sums(rows))

    def finish(self, ranks: Ranks) -> None:
        """Add the other ranks' sums. A large weight's gradient travels as its factors."""
        parts = self.adapters, self.direct, self._features
        ranks.require_same([sorted(part) for part in (*parts, self.weights)], _UNLIKE)
        places = [(part, index) for part in parts for index in sorted(part)]
        totals = ranks.sum([part[index] for part, index in places])
        for (part, index), total in zip(places, totals, strict=True):
            part[index] = total
        for index, own in sorted(self.weights.items()):
            sizes = ranks.sum([own.inputs, own.outputs])
            self.weights[index] = WeightSums(
                ranks.cat(own.left), ranks.cat(own.right), *sizes
            ).compact()
        for index in self._features.keys() & self.direct.keys():
            g, inputs = self.direct.pop(index), self._features[index]
            right = F.pad(eye(g.shape[1], g), (0, 1))
            self.weights[index] = WeightSums(g.T, right, inputs.to(g), g.new_zeros(2))


def stacked(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    """Stack tensors in the working precision of the parameter `like`. One alone is not copied."""
    whole = tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))
    return whole.detach().to(like.device, working_dtype(like))


def _accumulate(totals: dict[int, Any], index: int, value: Any) -> None:
    totals[index] = totals[index] + value if index in totals else value
