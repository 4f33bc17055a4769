"""Swap parameters for stand-ins inside a closure that knows nothing of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd import Function
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from ..._directions.batch import Params
from ..._private import (
    current_mode,
    outside_transforms,
    set_grad_enabled,
    tree_map_only,
    without_current_mode,
    without_modes,
    without_transforms,
)
from ..errors import HiddenUseError
from .constants import MARK, Constants, is_marked, mark
from .patches import plain_parametrizing, rerouted_functions
from .transforms import graph_leaves

Args = tuple[Any, ...]
Kwargs = dict[str, Any]

# Reading these is no use of a parameter's values.
_PROPERTIES = "shape dtype device ndim layout requires_grad grad grad_fn is_leaf is_cuda is_cpu"
_PROPERTIES += " is_meta is_sparse is_nested is_quantized _version"
_METHODS = "size dim numel stride is_floating_point is_complex is_contiguous element_size __len__"
METADATA = {
    *(getattr(Tensor, name).__get__ for name in _PROPERTIES.split()),
    *(getattr(Tensor, name) for name in _METHODS.split()),
    Tensor.grad.__set__,  # type: ignore[union-attr]
}
# What a closure written for backprop does, and what stands in for it here.
_IGNORED: dict[Any, Callable[..., Any]] = {
    torch.autograd.backward: lambda *_, **__: None,
    Tensor.retain_grad: lambda _: None,
    Tensor.requires_grad_: lambda tensor, *_, **__: tensor,
    Tensor.requires_grad.__set__: lambda *_: None,  # type: ignore[attr-defined]
}
_EXPORTS = {Tensor.item, Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__float__}
_STOPS = {*_EXPORTS, Tensor.detach, torch.detach, Tensor.data.__get__}  # type: ignore[attr-defined]
_SCALARS = {
    int,
    float,
    bool,
    str,
    slice,
    type(None),
    type(...),
    torch.dtype,
    torch.device,
    torch.Size,
}
_TRANSPOSES = {Tensor.T.__get__, Tensor.mT.__get__, Tensor.t, torch.t}  # type: ignore[attr-defined]
MATMULS = {torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm}
_WATCHED = {*_STOPS, *_IGNORED, *_TRANSPOSES, *MATMULS, Tensor.backward, set_grad_enabled, F.linear}
_WATCHED |= {Tensor.data_ptr, Tensor.detach_}
# These are common, and even an alert mode has nothing to do with them.
_ROUTINE = "view reshape transpose permute contiguous unsqueeze squeeze expand flatten split chunk"
_ROUTINE += " __getitem__ to float type_as neg __neg__"
_UNREMARKABLE = {torch.cat, torch.rsqrt, *(getattr(Tensor, name) for name in _ROUTINE.split())}
_TRANSPOSE_OF = "_transpose_of"


def _writes_first_operand(func: Callable[..., Any]) -> bool:
    name = getattr(func, "__name__", "")
    return name in ("__setitem__", "__set__") or (name.endswith("_") and not name.endswith("__"))


class Interceptor(TorchFunctionMode):
    """Hands each operator `stand_in(index)` in place of a parameter, found by identity.

    Every tensor that requires grad is detached on its way into an operator, so autograd records
    nothing. That also makes it a tripwire: a graph can only grow from a use that this mode
    never saw, where a stand-in would silently have had no effect.

    Given `constants`, whatever is detached is held constant, and so is whatever runs under
    `no_grad`, unless `lift_no_grad`.

    A GPU waits for Python, so most operators take a short cut. `call` gets only those that read a
    parameter, those in `watched`, and most others while the mode is `alert`.
    """

    def __init__(
        self, params: Params, constants: Constants | None = None, *, lift_no_grad: bool = True
    ) -> None:
        super().__init__()
        self.params, self.constants, self._lift = params, constants, lift_no_grad
        self.touched: dict[int, None] = {}  # in order of first use
        self.backward_losses: list[Tensor] = []  # what the closure called `backward` on
        self.moving = False  # whether an operand of this operator depends on the parameters
        self.read_under: set[bool] = set()  # the closure's grad modes as it read parameters
        self.read_as_constant = False  # whether it detached a parameter, or the like
        self.watched: set[Any] = set(_WATCHED)
        self.alert = False
        self.away = False  # whether it has stepped `aside`
        self.other_products = False  # whether a linear layer ran other than by `F.linear`
        self._no_grad = 0
        self._detached: dict[int, tuple[Tensor, Tensor]] = {}
        self._weight_shapes: set[torch.Size] = set()
        self._positions = {id(param): index for index, param in params.items()}

    def stand_in(self, index: int) -> Tensor:
        return self.params[index].detach()

    def unmoved(self, index: int) -> Tensor:
        """The parameter as it was when the step began."""
        return self.params[index].detach()

    def call(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        return func(*self.swap(args), **self.swap(kwargs))

    def note(self, result: Any) -> None:
        """Look at the result of any operator."""

    def call_function(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        """Run a custom `autograd.Function`."""
        return apply(*args)

    @property
    def stopped(self) -> bool:
        """Whether this operator's result is a constant to backprop."""
        return not self._lift and (self._no_grad > 0 or torch.is_inference_mode_enabled())

    def position(self, value: Any) -> int | None:
        """The index of `value` if it is one of the parameters, which then counts as used."""
        index = self._positions.get(id(value))
        if index is not None:
            self.touched[index], self.moving = None, True
            self.read_under.add(not self._no_grad)
        return index

    def swap(self, value: Any) -> Any:
        kind = type(value)
        if kind in _SCALARS:
            return value
        if kind is tuple or kind is list:
            return kind([self.swap(item) for item in value])
        if kind is dict:
            return value and {key: self.swap(item) for key, item in value.items()}
        if not isinstance(value, Tensor):
            return value
        if (index := self.position(value)) is not None:
            mark(value := self.stand_in(index))
            return value
        if id(value) in self._detached:
            return self._detached[id(value)][1]
        self.moving |= is_marked(value)
        return self.audited(value) if value.requires_grad else value

    def _needs_swap(self, values: Iterable[Any]) -> bool:
        for value in values:
            if (kind := type(value)) in _SCALARS:
                continue
            if kind is tuple or kind is list:
                if self._needs_swap(value):
                    return True
            elif kind is not Tensor or value.requires_grad or id(value) in self._positions:
                return True
            elif MARK in value.__dict__:
                self.moving = True
        return False

    def audited(self, tensor: Tensor) -> Tensor:
        """`tensor` detached, unless its graph shows a hidden use of a parameter."""
        self.refuse_hidden_use(graph_leaves(debug_unwrap(tensor)))
        return tensor.detach()

    def refuse_hidden_use(self, leaves: set[int]) -> None:
        for leaf in leaves & self._positions.keys():
            raise HiddenUseError.of(tuple(self.params[self._positions[leaf]].shape))

    def _constant(self, value: Tensor) -> Tensor:
        if (index := self._positions.get(id(value))) is not None:
            self.read_under.add(not self._no_grad)
            self.read_as_constant = True
            return self.unmoved(index)
        if self.constants is None or not is_marked(value):
            return value
        if value.ndim == 2 and value.stride(0) == 1 and value.shape in self._weight_shapes:
            # DoRA detaches each merged weight, and then its norms. Only those need to be kept.
            mark(value := value.detach())
            return value
        return self.constants.hold(value.detach())

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Args = (), kwargs: Kwargs | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in METADATA or self.away:
            return func(*args, **kwargs)
        self.moving = False
        alert = (self.alert and func not in _UNREMARKABLE) or self._detached
        ordinary = not (alert or func in self.watched or self.stopped)
        if ordinary and not (self._needs_swap(args) or self._needs_swap(kwargs.values())):
            result = func(*args, **kwargs)
        else:
            result = self._attend(func, args, kwargs)
        if self.moving:
            mark(args[0] if func is Tensor.__setitem__ else result)
        self.note(result)
        return result

    def _attend(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        if func is set_grad_enabled:
            return self._set_grad_enabled(*args)
        if func is Tensor.backward:
            return self.backward_losses.append(args[0])
        if func is Tensor.data_ptr:
            return func(debug_unwrap(args[0]))
        if func is Tensor.detach_ and self.constants is not None:
            # A transform refuses to do this in place, so later uses get a stand-in.
            constant = self._constant(args[0]).detach()
            self._detached[id(args[0])] = args[0], constant
            return constant
        if func in _IGNORED:
            return _IGNORED[func](*args, **kwargs)
        if self.constants is not None and (func in _STOPS or self.stopped):
            kept = int(_writes_first_operand(func))
            rest, kwargs = tree_map_only(Tensor, self._constant, (args[kept:], kwargs))
            args = (*args[:kept], *rest)
        if func in _EXPORTS:
            return self.export(func, args, kwargs)
        if func in MATMULS and len(args) == 2 and _TRANSPOSE_OF in vars(args[1]) and not kwargs:
            self.other_products = True
            func, args = F.linear, (args[0], vars(args[1])[_TRANSPOSE_OF], None)
        if func is F.linear and len(args) > 1:
            self._weight_shapes.add(args[1].shape)
            if args[0].ndim > 2 and not args[0].is_contiguous():
                # For a strided input, `matmul` copies a detached weight for each example.
                args = (self.swap(args[0]).contiguous(), *args[1:])
        result = self.call(func, args, kwargs)
        if func in _TRANSPOSES and isinstance(args[0], nn.Parameter) and args[0].ndim == 2:
            vars(result)[_TRANSPOSE_OF] = args[0]  # so that `x @ W.T` counts as a linear layer
        return result

    def _set_grad_enabled(self, enabled: bool) -> None:
        if self._lift:  # grad mode stays on for the tripwire, so each exit looks like an enabling
            self._no_grad = max(self._no_grad + (-1 if enabled else 1), 0)
        else:
            self._no_grad = int(not enabled)
            set_grad_enabled(enabled)

    def export(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        """Let values leave torch, as logging does."""
        value, self.moving = self.swap(args[0]).detach(), False
        with without_transforms():
            return func(debug_unwrap(value), *args[1:], **kwargs)

    def _apply(self, function: type[Function], apply: Callable[..., Any], args: Args) -> Any:
        if self.away:
            return apply(*args)
        if function.__name__ == "CheckpointFunction":  # there is no backward to save for
            return args[0](*args[2:])
        no_grad = self._no_grad
        try:
            if self.stopped:
                with without_modes():
                    args = tree_map_only(Tensor, self._constant, args)
            return self.call_function(function, apply, args)
        finally:
            self._no_grad = no_grad  # `forward` runs with grad mode off, and may restore that

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Let plain inference run. Other modes and tensor subclasses still see it."""
        self.away, lifted = True, without_current_mode if current_mode() is self else nullcontext
        try:
            with lifted(), outside_transforms(), torch.no_grad():
                yield
        finally:
            self.away = False

    @contextmanager
    def active(self) -> Iterator[None]:
        with (
            rerouted_functions(self._apply),
            plain_parametrizing(),
            torch.compiler.set_stance("force_eager"),
            torch.enable_grad(),
            self,
        ):
            yield
