"""What a closure says to autograd: `backward`, `no_grad`, `detach`, and values that leave torch.

Each means what it means to backprop. Those that lose a tangent are noted against the running
module, which may turn out to be an inference kernel.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from ..._private import set_grad_enabled, without_transforms
from ..duals import is_packed, plain, split, tensors_in
from ..errors import ForwardModeError
from ..operators import EXPORTS, named, writes_first_operand
from .table import Stage, rule

if TYPE_CHECKING:
    from ..mode import Mode

_WANTS_GRAD = "_wants_grad"
_tensor: Any = Tensor  # its properties have no types


@rule(Tensor.backward, stage=Stage.ALWAYS)
def _backward(mode: Mode, func: Any, loss: Tensor, *_: Any, **__: Any) -> None:
    mode.backward_losses.append(loss)


@rule(
    torch.autograd.backward, Tensor.retain_grad, _tensor.requires_grad.__set__, stage=Stage.ALWAYS
)
def _ignore(*_: Any, **__: Any) -> None:
    return None


@rule(Tensor.requires_grad_, stage=Stage.ALWAYS)
def _requires_grad(mode: Mode, func: Any, tensor: Tensor, *_: Any, **__: Any) -> Tensor:
    vars(tensor)[_WANTS_GRAD] = True
    return tensor


@rule(_tensor.grad.__get__, stage=Stage.ALWAYS)
def _grad(mode: Mode, func: Any, tensor: Tensor) -> Any:
    wanted = _WANTS_GRAD in vars(tensor) and not mode.is_parameter(tensor)
    if wanted and mode.backward_losses and mode.handler.follows:
        raise ForwardModeError(
            "The closure reads a gradient that its own `backward` would give, as gradient caching "
            "does. No activations are kept here, so the plain loss takes no more memory."
        )
    return func(tensor)


@rule(torch.autograd.grad, Tensor.register_hook, stage=Stage.ALWAYS)
def _backprop(mode: Mode, func: Any, *args: Any, **_: Any) -> Any:
    hooks = func is Tensor.register_hook
    if not mode.handler.follows or (hooks and args[0].requires_grad):
        return NotImplemented
    raise ForwardModeError(f"The closure calls `{func.__name__}`, which needs backprop.")


@rule(set_grad_enabled, stage=Stage.ALWAYS)
def _set_grad_enabled(mode: Mode, func: Any, enabled: bool) -> None:
    if (
        mode.lift_no_grad
    ):  # grad mode stays on for the tripwire, so each exit looks like an enabling
        mode.no_grad = max(mode.no_grad + (-1 if enabled else 1), 0)
    else:
        mode.no_grad = int(not enabled)
        func(enabled)


@rule(*named("detach"), _tensor.data.__get__, stage=Stage.ALWAYS)
def _detach(mode: Mode, func: Any, input: Tensor) -> Any:
    if is_packed(input):
        return NotImplemented
    return func(mode.swap(mode.constant(input)))


@rule(Tensor.detach_, stage=Stage.ALWAYS)
def _detach_in_place(mode: Mode, func: Any, tensor: Tensor) -> Any:
    """A transform refuses to do this, so later uses get a stand-in."""
    if mode.constants is None:
        return NotImplemented
    mode.detached[id(tensor)] = tensor, mode.constant(tensor).detach()
    return mode.detached[id(tensor)][1]


@rule(_tensor.data.__set__, stage=Stage.DIFFERENTIATING)
def _set_data(mode: Mode, func: Any, tensor: Tensor, value: Tensor) -> Any:
    """A frozen weight that is converted on first use must not keep a transform's wrapper."""
    if debug_unwrap(tensor) is not tensor or split(value)[1] is not None:
        return NotImplemented
    with without_transforms():
        return func(tensor, debug_unwrap(value))


@rule(*EXPORTS, Tensor.data_ptr, stage=Stage.ALWAYS)
def _export(mode: Mode, func: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
    if tensor.is_floating_point() and tensor.numel() > 1:
        mode.lose("exports", tensor)
    if func is not Tensor.data_ptr:
        tensor = mode.swap(mode.constant(tensor))
    mode.moving = False
    with without_transforms():
        return func(tensor if is_packed(tensor) else plain(tensor), *args, **kwargs)


_ROUNDINGS = "round floor ceil trunc sign round_ floor_ ceil_ trunc_ sign_ char byte short int long"


@rule(*named(_ROUNDINGS), stage=Stage.ALWAYS)
def _round(mode: Mode, func: Any, input: Tensor, *args: Any, **kwargs: Any) -> Any:
    if not (mode.handler.follows and input.is_floating_point()):
        return NotImplemented
    mode.lose("rounds", input)
    if writes_first_operand(func) or not mode.handler.surveys:
        return NotImplemented
    return func(mode.swap(input).detach(), *args, **kwargs)  # no slope passes, so no edge does


_LOOKUPS = named("floor_divide __floordiv__ fix bucketize searchsorted quantize_per_tensor")


@rule(*_LOOKUPS, *named("div div_ divide"), stage=Stage.ALWAYS)
def _round_otherwise(mode: Mode, func: Any, *args: Any, **kwargs: Any) -> Any:
    rounds = mode.handler.follows and (func in _LOOKUPS or kwargs.get("rounding_mode"))
    if rounds and any(x.is_floating_point() for x in tensors_in(args)):
        mode.lose("rounds", args)
    return NotImplemented


@rule(Tensor.to, Tensor.type, stage=Stage.ALWAYS)
def _cast(mode: Mode, func: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
    for dtype in (*args, *kwargs.values()) if mode.handler.follows else ():
        coarse = type(dtype) is torch.dtype and (dtype.itemsize == 1 or not dtype.is_floating_point)
        if coarse and dtype is not torch.bool and tensor.is_floating_point():
            mode.lose("rounds", tensor)
    return NotImplemented
