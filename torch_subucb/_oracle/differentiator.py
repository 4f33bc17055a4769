"""The mode that carries tangents through a closure, inside `torch.func.jvp`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.func import debug_unwrap

from .._directions.batch import Params
from .._directions.streams import working_dtype
from .._private import is_registered_operator, tree_leaves, without_modes, without_transforms
from .errors import ForwardModeError
from .rules.attention import attention
from .rules.cross_entropy import cross_entropy
from .rules.decompositions import (
    BY_NAME,
    DECOMPOSITIONS,
    FUSED,
    draws_masks,
    name_missing_rule,
    unfused,
)
from .rules.functions import forward, has_forward_rule, means_its_forward
from .rules.operators import RULES, join, plus, split
from .rules.quantised import EIGHT_BIT, FOUR_BIT, eight_bit_product, four_bit_product
from .tail import Tail
from .tangents import Tangents
from .tracing.constants import Constants, is_marked, mark
from .tracing.interceptor import Args, Interceptor, Kwargs
from .tracing.layout import LOSSES, Layout, Linear
from .tracing.survey import add_input_sums
from .tracing.transforms import graph_leaves, has_graph, unobserved
from .tracing.wiring import is_other_layer

_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]
_RULES = {**RULES, **DECOMPOSITIONS}
_RULES |= {F.scaled_dot_product_attention: attention, F.cross_entropy: cross_entropy}
_DRAWING = {F.dropout, F.scaled_dot_product_attention, *FUSED}  # their masks must match a trial's
_WATCHED = {*_DRAWING, *DECOMPOSITIONS, _SET_DATA, F.embedding, torch.addmm, torch.autograd.grad}
_REDUCTIONS = {*LOSSES, torch.sum, torch.mean, Tensor.sum, Tensor.mean}


@dataclass
class Observations:
    """What a pass saw besides slopes."""

    touched: set[int] = field(default_factory=set)
    input_sums: dict[int, Tensor] = field(default_factory=dict)
    activations: Counter[int] = field(default_factory=Counter)  # how often each size occurred
    fused_dropout: bool = False
    vmap_failed: bool = False
    out_of_memory: bool = False
    stem_too_large: bool = False
    logit_bytes: int = 0  # of the largest result of an output layer
    outputs: int = 0  # rows of the model's output that the loss depends on
    examples: int = 0  # that those rows come from


def _has_tangent(value: Any) -> bool:
    return any(split(leaf)[1] is not None for leaf in tree_leaves(value))


class Differentiator(Interceptor):
    """Gives parameters their tangents at each use, so none outlives its operator.

    `watch` names the weights whose input statistics are wanted.
    """

    def __init__(
        self, params: Params, tangents: Tangents, watch: Collection[int] = (), *, lift_no_grad: bool
    ) -> None:
        super().__init__(params, Constants(), lift_no_grad=lift_no_grad)
        self._tangents, self._watch = tangents, watch
        self.layout = Layout()
        self.live = False  # whether any tangent exists yet
        self.watched |= _WATCHED
        self.seen = Observations()
        self.tail = Tail()
        self._layers = 0  # that have run
        self.cuts: list[tuple[str, int, Tensor]] = []  # a function, its input and its tangent

    @property
    def wants_gradients(self) -> bool:
        """Whether anything will be read from the tail."""
        return bool(self.tail.leaves)

    def stand_in(self, index: int) -> Tensor:
        return self.dual(self.params[index].detach(), self._tangents.whole(index))

    def audited(self, tensor: Tensor) -> Tensor:
        leaves = graph_leaves(debug_unwrap(tensor))
        self.refuse_hidden_use(leaves)
        return tensor if leaves & self.tail.leaves else tensor.detach()

    def dual(self, primal: Tensor, tangent: Tensor | None) -> Tensor:
        if tangent is not None:
            self.live = self.alert = True
        return join(primal, tangent)

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        if (layer := Linear.match(func, args, kwargs)) is not None:
            self._layers += 1
            return self.linear(layer)
        if self.cuts and is_other_layer(func, args):
            self._refuse_cut_layer(args)
        self.layout.see(func, args, kwargs)
        lookup = func is F.embedding and kwargs.get("max_norm") is None
        if lookup and (index := self.position(args[1])) is not None:
            return self._embedding(index, args[0], kwargs)
        if func is torch.autograd.grad:
            raise ForwardModeError("The closure calls `torch.autograd.grad`, which is backprop.")
        args, kwargs = self.swap(args), self.swap(kwargs)
        if func == _SET_DATA and debug_unwrap(args[0]) is args[0] and not _has_tangent(args[1]):
            # A frozen weight that is converted on first use must not keep a transform's wrapper.
            with without_transforms():
                return func(args[0], debug_unwrap(args[1]))
        if func is F.cross_entropy and self.live:
            self.seen.activations[args[0].nbytes] |= 1
        if func in _DRAWING:
            self.seen.fused_dropout |= draws_masks(func, args, kwargs)
        elif not (self.live or self.tail.leaves or func in DECOMPOSITIONS):
            return func(*args, **kwargs)
        result = self._differentiate(func, args, kwargs)
        if func in _REDUCTIONS and self.tail.leaves and has_graph(result) and result.ndim == 0:
            return self.tail.settle(result, wanted=self.wants_gradients)
        return result

    def _differentiate(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        rule = _RULES.get(func)
        if rule is not None and (result := rule(*args, **kwargs)) is not NotImplemented:
            return result
        if func in FUSED and (self.live or draws_masks(func, args, kwargs)):
            with unfused():
                return func(*args, **kwargs)
        custom = is_registered_operator(func)
        if custom and (rule := BY_NAME.get(str(func).removesuffix(".default"))):
            return rule(*args, **kwargs)
        if custom and str(func).startswith(FOUR_BIT):
            result = four_bit_product(func, args, kwargs)
            self.seen.activations[result.nbytes] += 1
            return result
        try:
            result = func(*args, **kwargs)
        except RuntimeError as error:
            name_missing_rule(func, error)
            raise
        if custom:
            # A library's custom operator drops tangents without a word.
            floats = [
                x for x in tree_leaves(result) if torch.is_tensor(x) and x.is_floating_point()
            ]
            dropped = floats and _has_tangent((args, kwargs)) and not _has_tangent(floats)
            if dropped and not str(func).startswith("aten."):
                raise ForwardModeError(f"The custom operator `{func}` has no forward-mode rule.")
        return result

    def linear(self, layer: Linear) -> Tensor:
        """ẏ = ẋ Wᵀ + x Ẇᵀ + ḃ, without the terms that are zero and without forming Ẇ."""
        index = self.position(layer.weight)
        operands = (layer.x, layer.weight, layer.bias)
        if self.cuts:
            self._refuse_cut_layer(operands)
        if not self.live and index not in self._watch:
            indices = (self.position(layer.x), index, self.position(layer.bias))
            if not any(own is not None and self._tangents.moves(own) for own in indices):
                return layer(*self.swap(operands))
        (x, dx), (bias, dbias) = split(self.swap(layer.x)), split(self.swap(layer.bias))
        if index is None:
            weight, dweight = split(self.swap(layer.weight))
            own = None if dweight is None else layer(x, dweight)
        else:
            weight = layer.weight.detach()
            own = self._tangents.through_linear(index, x, transposed=layer.transposed)
        output = layer(x, weight, bias)
        tangent = plus(plus(None if dx is None else layer(dx, weight), own), dbias)
        if index is not None and index in self._watch:
            add_input_sums(self.seen.input_sums, index, x, self.layout)
        if tangent is not None:
            self.seen.activations[output.nbytes] += 1
        return self.dual(output, tangent)

    def _embedding(self, index: int, ids: Tensor, kwargs: Kwargs) -> Tensor:
        tangent = self._tangents.rows(index, ids)
        if tangent is not None and kwargs.get("padding_idx") is not None:
            # As in backprop, the padding row has no gradient.
            tangent = tangent * (ids != kwargs["padding_idx"] % len(self.params[index]))[..., None]
        return self.dual(F.embedding(ids, self.params[index].detach()), tangent)

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        with without_modes():
            head, args = Linear.fused(args), self.swap(args)
            moving, in_tail = _has_tangent(args), any(map(has_graph, args))
            if function.__name__ in EIGHT_BIT and not in_tail:
                return self._marked(eight_bit_product(function, args), args)
        if has_forward_rule(function) and not in_tail:
            return apply(*args)
        if not (moving or in_tail):
            return forward(function, args)
        if in_tail or head is not None:
            cuts = len(self.cuts)
            result = self.cut(function, apply, args)
            if in_tail or (head is not None and head.is_consumed_in(result)):
                return result
            del self.cuts[cuts:]
        if means_its_forward(function, apply, args):
            return forward(function, args)
        if not self._layers:
            raise ForwardModeError.of_function(function.__name__)
        return self.cut(function, apply, args)

    def cut(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        """Leave a function to its own `backward`. That is allowed only where no layer follows."""
        inputs = list(args)
        with without_modes():
            for place, value in enumerate(args):
                if (tangent := split(value)[1]) is not None:
                    inputs[place], number = self.tail.open(value, keep_graph=True)
                    self.cuts.append((function.__name__, number, tangent))
                elif isinstance(value, Tensor):
                    inputs[place] = debug_unwrap(value)
        with unobserved():
            result = apply(*inputs)
        self.alert = True
        return self._marked(result, args)

    def _refuse_cut_layer(self, args: Args) -> None:
        if any(has_graph(x) and self.position(x) is None for x in args):
            if name := self.cuts[-1][0]:
                raise ForwardModeError.of_function(name)
            raise ForwardModeError("A layer reads what was the model's last layer until this step.")

    def _marked(self, result: Any, args: Args) -> Any:
        with without_modes():
            if any(isinstance(x, Tensor) and is_marked(x) for x in args):
                mark(result)
        return result

    def slope(self, loss: Tensor) -> Tensor | None:
        """The loss's tangent, with what reaches it through the tail."""
        total = split(loss)[1]
        for part in self.slopes_in_tail(self.tail.gradients(loss)) if self.wants_gradients else ():
            total = plus(total, part.to(loss.device))
        return total

    def slopes_in_tail(self, gradients: list[Tensor | None]) -> list[Tensor]:
        return [
            (gradient.to(working_dtype(gradient)) * tangent).sum()
            for _, number, tangent in self.cuts
            if (gradient := gradients[number]) is not None
        ]
