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
from torch.utils._pytree import tree_leaves

from .._directions.batch import Params
from .._directions.per_example import ExampleSketch
from .._directions.streams import working_dtype
from .decompositions import DECOMPOSITIONS, FUSED, name_missing_rule, unfused
from .errors import ForwardModeError, LayoutError
from .interceptor import Args, Interceptor, Kwargs, outside_transforms
from .layout import LOSSES, Layout, Linear
from .replay import full_precision
from .rules import (
    QUANTISED_PRODUCTS,
    RULES,
    join,
    loss_rows,
    plus,
    plus_product,
    quantised_product,
    split,
)
from .survey import add_input_sums
from .tangents import Tangents

_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]


@dataclass
class Observations:
    """What a pass saw besides slopes. Lists have an entry for each batch the closure ran."""

    touched: set[int] = field(default_factory=set)
    input_sums: dict[int, Tensor] = field(default_factory=dict)
    head_inputs: dict[int, list[Tensor]] = field(default_factory=dict)
    factors: dict[int, list[Tensor]] = field(default_factory=dict)
    keys: list[Tensor] = field(default_factory=list)
    example_losses: list[Tensor] = field(default_factory=list)
    activations: Counter[int] = field(default_factory=Counter)
    attention_dropout: bool = False


class _NoContext:
    """Takes the place of `ctx` in a custom function that will see no backward."""

    def __init__(self, inputs: int) -> None:
        self.needs_input_grad = (False,) * inputs

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *_, **__: None


def _has_tangent(value: Any) -> bool:
    return any(split(leaf)[1] is not None for leaf in tree_leaves(value))


class Differentiator(Interceptor):
    """Gives parameters their tangents at each use, so none outlives its operator.

    Lanes below `examples.count` also carry that sketch. `watch` names the weights whose input
    statistics are wanted.
    """

    def __init__(
        self,
        params: Params,
        tangents: Tangents,
        lane: Tensor,
        examples: ExampleSketch | None = None,
        watch: Collection[int] = (),
    ) -> None:
        super().__init__(params)
        self._tangents, self._lane, self._examples, self._watch = tangents, lane, examples, watch
        self._layout = Layout()
        self.live = False  # whether any tangent exists yet
        self.seen = Observations()
        self.example_slopes: list[Tensor] = []

    def stand_in(self, index: int) -> Tensor:
        return self._dual(self.params[index].detach(), self._tangents.whole(index))

    def _dual(self, primal: Tensor, tangent: Tensor | None) -> Tensor:
        self.live |= tangent is not None
        return join(primal, tangent)

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        if (layer := Linear.match(func, args, kwargs)) is not None:
            return self._linear(layer)
        if self._watch:
            self._layout.see(func, args, kwargs)
        lookup = func is F.embedding and kwargs.get("max_norm") is None
        if lookup and (index := self.position(args[1])) is not None:
            return self._embedding(index, args[0], kwargs)
        if func is torch.autograd.grad:
            raise ForwardModeError("The closure calls `torch.autograd.grad`, which is backprop.")
        args, kwargs = self.swap(args), self.swap(kwargs)
        if func == _SET_DATA and debug_unwrap(args[0]) is args[0] and not _has_tangent(args[1]):
            # A frozen weight that is converted on first use must not keep a transform's wrapper.
            with outside_transforms():
                return func(args[0], debug_unwrap(args[1]))
        if func in LOSSES:
            return self._loss(func, args, kwargs)
        if self.live or func is F.dropout or func in DECOMPOSITIONS:
            return self._differentiate(func, args, kwargs)
        return func(*args, **kwargs)

    def _differentiate(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        rule = RULES.get(func) or DECOMPOSITIONS.get(func)
        if rule is not None and (result := rule(*args, **kwargs)) is not NotImplemented:
            return result
        if func in FUSED:
            self.seen.attention_dropout |= func is F.scaled_dot_product_attention
            with unfused():
                return func(*args, **kwargs)
        custom = isinstance(func, torch._ops.OpOverload | torch._ops.OpOverloadPacket)
        if custom and str(func).startswith(QUANTISED_PRODUCTS):
            result = quantised_product(func, args, kwargs)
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

    def _linear(self, layer: Linear) -> Tensor:
        """ẏ = ẋ Wᵀ + x Ẇᵀ + ḃ, without the terms that are zero and without forming Ẇ."""
        index = self.position(layer.weight)
        operands = (layer.x, layer.weight, layer.bias)
        if not self.live and all(self.position(operand) is None for operand in operands):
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
            add_input_sums(self.seen.input_sums, index, x, self._layout)
            if self._examples is not None and index in self._examples.params:
                tangent = self._add_example_tangent(tangent, index, x, output)
        if tangent is not None:
            self.seen.activations[output.nbytes] += 1
        return self._dual(output, tangent)

    def _add_example_tangent(
        self, tangent: Tensor | None, index: int, x: Tensor, output: Tensor
    ) -> Tensor:
        sketch, length = self._examples, self._layout.length(x)
        factors = self.seen.factors.setdefault(index, [])
        if sketch is None or length is None or len(factors) != len(self.seen.keys):
            raise LayoutError
        x = x.reshape(self._layout.examples, length, -1).to(working_dtype(sketch.params[index]))
        with full_precision([x.device.type]):
            u, w, gain = sketch.tangent(index, x, self._layout.tokens(length))
        factors.append(debug_unwrap(w))
        if length == 1:
            self.seen.head_inputs.setdefault(index, []).append(debug_unwrap(x[:, 0]))
        lane = self._lane.to(u.device)
        u = (u[lane.clamp_max(sketch.count - 1)[None]][0] * (lane < sketch.count)).to(output.dtype)
        gain = gain.to(output.dtype)[..., None]
        if tangent is None:
            return (gain * u[:, None]).view(output.shape)
        tangent = tangent.expand_as(output).contiguous().view(len(x), length, -1)
        return plus_product(tangent, gain, u[:, None]).view(output.shape)

    def _embedding(self, index: int, ids: Tensor, kwargs: Kwargs) -> Tensor:
        tangent = self._tangents.rows(index, ids)
        if tangent is not None and kwargs.get("padding_idx") is not None:
            # As in backprop, the padding row has no gradient.
            tangent = tangent * (ids != kwargs["padding_idx"] % len(self.params[index]))[..., None]
        return self._dual(F.embedding(ids, self.params[index].detach()), tangent)

    def _loss(self, func: Callable[..., Tensor], args: Args, kwargs: Kwargs) -> Tensor:
        """Take a loss apart by row, which is leaner and gives each example's slope."""
        layout, self._layout = self._layout, Layout()
        legacy = kwargs.get("size_average") is not None or kwargs.get("reduce") is not None
        if legacy or not (self._examples or func is F.cross_entropy):
            return self._differentiate(func, args, kwargs)
        rows, tangents = loss_rows(func, args, kwargs)
        if tangents is None or _has_tangent(kwargs):
            return self._differentiate(func, args, kwargs)
        self.seen.activations[args[0].nbytes] |= 1
        if self._examples is not None:
            if layout.keys is None or not layout.splits(rows):
                raise LayoutError
            self.seen.keys.append(debug_unwrap(layout.keys))
            self.seen.example_losses.append(debug_unwrap(rows.sum()))
            self.example_slopes.append(tangents.reshape(layout.examples, -1).sum(1))
        loss = func(*(split(arg)[0] for arg in args), **kwargs)
        if kwargs.get("reduction") == "none":
            return join(loss, tangents)
        # Every reduction is a multiple of the sum.
        total = rows.sum()
        return join(loss, tangents.sum() * torch.where(total == 0, 1 / rows.numel(), loss / total))

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        with torch._C.DisableTorchFunction():
            args = self.swap(args)
            constant = not _has_tangent(args)
        modern = function.setup_context is not Function.setup_context
        if modern and function.jvp is not Function.jvp:
            return apply(*args)
        if constant:
            return function.forward(*args if modern else (_NoContext(len(args)), *args))
        # Differentiating `forward` would be wrong for a function with a surrogate gradient.
        raise ForwardModeError(
            f"The autograd function `{function.__name__}` has no forward-mode rule: it needs "
            "both `setup_context` and `jvp`."
        )
