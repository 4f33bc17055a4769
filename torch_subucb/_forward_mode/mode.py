"""Define the `TorchFunctionMode` under which tangents pass through a closure.

It looks each operator up among the rules, and gives a parameter its tangent at each use, so that
none outlives its operator. That is why directions along parameters need no model argument.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd import Function
from torch.func import debug_unwrap
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from .._errors import ForwardModeError, is_out_of_memory
from .._hooks.graph import leaves_of
from .._hooks.hooks import Hooks
from .._hooks.replay import Replay
from .._hooks.trace import inline_checkpoints, parents_of, walk
from .._private import SET_PARAMETRIZED, custom_operator, outside_transforms, tree_map_only
from .._tensors import SCALARS, is_packed, tensors_in
from . import attention  # noqa: F401  # it adds a rule
from .duals import has_tangent, join, plain, plus, split
from .rules import RULES
from .tangents import Tangents
from .user_rules import NO_RULE, USER_RULES, by_difference, by_rule

_NO_DERIVATIVE = re.compile(r"forward(?:-mode)? (?:AD|derivative)")
_METADATA = {
    *(getattr(Tensor, x).__get__ for x in "shape dtype device ndim requires_grad grad".split()),
    *(getattr(Tensor, x) for x in "size dim numel is_floating_point __len__".split()),
    Tensor.grad.__set__,  # type: ignore[union-attr]
}
_HIDDEN = (
    "A parameter reaches the loss by a route that cannot be intercepted: a tensor computed from it "
    "outside the closure, TorchScript, or a C++ extension. Compute it in the closure, in PyTorch."
)
_INLINED = "`{}` has no `jvp`, so tangents follow its `forward`, whatever its `backward` says."


class ForwardMode(TorchFunctionMode):
    """Given `tangents`, the parameters move along them. Otherwise hooks bring in the tangents."""

    def __init__(self, hooks: Hooks, replay: Replay, tangents: Tangents | None = None) -> None:
        super().__init__()
        self._replay, self._tangents, self._is_aside = replay, tangents, False
        self._indices = {id(x): index for index, x in replay.params.items()} if tangents else {}
        self.touched: set[int] = set()
        self.draws = False  # whether a kernel that is replaced here has dropout
        model = replay.model
        for module, linear in model.linear.items():
            if linear.is_kernel and id(getattr(module, "weight", None)) not in self._indices:
                wrap = hooks.inside if linear.has_matrix else hooks.around
                wrap(module, partial(self._kernel, linear))
        for module in {**model.names, **model.unowned}:
            if type(module) in USER_RULES:
                hooks.inside(module, partial(self._module, module))
        inline_checkpoints(hooks)
        # Modes do not see `Function.apply`, and forward mode refuses most such functions.
        stock, thread = vars(Function)["apply"], threading.get_ident()

        def apply(function: Any, /, *args: Any, **kwargs: Any) -> Any:
            usual = stock.__get__(None, function)
            if self._is_aside or threading.get_ident() != thread:
                return usual(*args, **kwargs)
            return self._function(function, usual, args, kwargs)

        hooks.enter_context(patch.object(Function, "apply", classmethod(apply)))
        if tangents is not None:  # peft sets a weight to itself on each call, which `jvp` refuses
            hooks.enter_context(patch.object(parametrize, SET_PARAMETRIZED, lambda *_: None))
        hooks.enter_context(self)

    @contextmanager
    def _aside(self) -> Iterator[None]:
        earlier, self._is_aside = self._is_aside, True
        try:
            yield
        finally:
            self._is_aside = earlier

    def swap(self, value: Any) -> Any:
        """Return `value` as an operator should get it.

        Autograd is on, but gets nothing to follow. So a graph shows a use that was not seen here.
        """
        kind = type(value)
        if self._tangents is None or kind in SCALARS:
            return value
        if kind is tuple or kind is list:
            return kind([self.swap(item) for item in value])
        if kind is dict:
            return {key: self.swap(item) for key, item in value.items()}
        if not isinstance(value, Tensor) or is_packed(value):
            return value
        if self._is_constant():
            return split(value)[0].detach() if has_tangent(value) or value.requires_grad else value
        if (index := self._index(value)) is not None:
            return join(value.detach(), self._tangents.whole(index))
        if not (bare := debug_unwrap(value)).requires_grad:
            return value
        if not leaves_of(walk([bare.grad_fn], parents_of)).isdisjoint(self._indices):
            raise ForwardModeError(_HIDDEN)
        return value.detach()

    def _is_constant(self) -> bool:
        """Return whether backprop would take what is computed now for a constant."""
        return not (torch.is_grad_enabled() or self._replay.model.lacks_grad)

    def _index(self, value: Any) -> int | None:
        index = None if self._is_constant() else self._indices.get(id(value))
        if index is not None:
            self.touched.add(index)
        return index

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._is_aside or func in _METADATA:
            return func(*args, **kwargs)
        with self._aside():
            if func is F.linear and not kwargs and args[1].ndim == 2 and not is_packed(args[1]):
                return self._linear(*args)
            if func is F.embedding and (index := self._index(args[1])) is not None:
                return self._embedding(index, *args, **kwargs)
            return self._operator(func, self.swap(args), self.swap(kwargs))

    def _operator(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = custom_operator(func)
        if (name or func) in USER_RULES:
            return by_rule(USER_RULES[name or func], _constant(func, args, kwargs), args, kwargs)
        if func in (F.scaled_dot_product_attention, torch.lstm, torch.gru):
            self.draws |= any(type(x) is float and x > 0 for x in (*args, kwargs.get("dropout_p")))
        try:
            rule = RULES.get(name or func)
            result = NotImplemented if rule is None else rule(func, *args, **kwargs)
            if result is not NotImplemented:
                return result
            if name is None:
                return func(*args, **kwargs)
        except RuntimeError as error:
            if not _NO_DERIVATIVE.search(str(error)):
                raise
            self._replay.model.differenced.add(func.__name__)
            return by_difference(func, args, kwargs)
        if any(map(has_tangent, tensors_in((args, kwargs)))):
            raise ForwardModeError(NO_RULE.format(name))
        is_batched = any(debug_unwrap(x).ndim != x.ndim for x in tensors_in(args))  # by the closure
        return func(*args, **kwargs) if is_batched else _constant(func, args, kwargs)

    def _linear(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        """Compute ẏ = ẋ Wᵀ + x Ẇᵀ + ḃ, without the terms that are zero, and without forming Ẇ."""
        index = self._index(weight)
        weight = self.swap(weight) if index is None else weight.detach()
        (x, dx), (weight, dweight), (bias, tangent) = map(
            split, (self.swap(x), weight, self.swap(bias))
        )
        if dx is not None:
            tangent = plus(F.linear(dx, weight), tangent)
        if dweight is not None:
            tangent = plus(F.linear(x, dweight), tangent)
        if index is not None and self._tangents is not None:
            tangent = plus(self._tangents.through_linear(index, x), tangent)
        return join(F.linear(x, weight, bias), tangent)

    def _embedding(self, index: int, ids: Tensor, weight: Tensor, **options: Any) -> Tensor:
        assert self._tangents is not None
        tangent, padding = self._tangents.rows(index, ids), options["padding_idx"]
        if tangent is not None and padding is not None:  # as in backprop, that row has no gradient
            tangent = tangent * (ids != padding % len(weight))[..., None]
        return join(F.embedding(ids, weight.detach(), **options), tangent)

    def _kernel(self, linear: Any, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        with self._aside():
            args = self.swap(args)
            with torch.no_grad():
                y = linear.crossed(call, *args, **kwargs)
            bias = split(self.swap(getattr(linear.module, "bias", None)))[1]
            return y if bias is None else join(split(y)[0], plus(split(y)[1], bias))

    def _module(self, module: nn.Module, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        with self._aside():
            args, kwargs = self.swap(args), self.swap(kwargs)
            result = _constant(forward, args, kwargs)
            return by_rule(USER_RULES[type(module)], result, (module, *args), kwargs)

    def _function(self, function: Any, apply: Any, args: Any, kwargs: Any) -> Any:
        is_modern = function.setup_context is not Function.setup_context
        with self._aside():
            args, kwargs = self.swap(args), self.swap(kwargs)
            if function in USER_RULES:
                return by_rule(USER_RULES[function], _constant(apply, args, kwargs), args, kwargs)
            if not any(map(has_tangent, tensors_in((args, kwargs)))):
                return apply(*args, **kwargs) if is_modern else _constant(apply, args, kwargs)
            if is_modern and function.jvp is not Function.jvp:
                return apply(*args, **kwargs)
        context = () if is_modern else (_NoContext(len(args)),)
        try:
            result = function.forward(*context, *args, **kwargs)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            with self._aside():
                result = _constant(apply, args, kwargs)
                if isinstance(result, Tensor) and is_packed(result):  # it quantises activations
                    return join(result.dequantize(), split(args[0])[1])
            raise ForwardModeError(NO_RULE.format(function.__name__)) from error
        with self._aside():
            if not any(map(has_tangent, tensors_in([result]))):
                raise ForwardModeError(NO_RULE.format(function.__name__))
        self._replay.remarks.append(_INLINED.format(function.__name__))
        return result


def _constant(function: Any, args: Any, kwargs: Any) -> Any:
    """Run code that torch cannot follow on bare values, outside `vmap` and `jvp`."""
    with outside_transforms(), torch.no_grad():
        args, kwargs = tree_map_only(
            Tensor, lambda x: x if is_packed(x) else plain(x), (args, kwargs)
        )
        result = function(*args, **kwargs)
    return tree_map_only(Tensor, Tensor.clone, result)  # so that the closure may write to it


class _NoContext:
    """It takes the place of `ctx` in a function that will see no backward."""

    def __init__(self, inputs: int) -> None:
        self.needs_input_grad = (False,) * inputs

    def __getattr__(self, name: str) -> Any:
        return lambda *_, **__: None
