"""What a closure says to autograd: `backward`, `no_grad`, `detach`, and values that leave torch.

Each means what it means to backprop. Those that drop a tangent are noted against the running
module, which may turn out to be an inference kernel.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from ..._private import set_grad_enabled, without_transforms
from ..duals import is_packed, plain, split, tensors_in
from ..errors import ForwardModeError
from ..operators import EXPORTS, named, writes_first_operand
from ..passes.base import Pass, Stage
from .table import rule

_WANTS_GRAD = "_wants_grad"
_tensor: Any = Tensor  # its properties have no types


@rule(Tensor.backward, stage=Stage.ALWAYS)
def _backward(run: Pass, func: Any, loss: Tensor, *_: Any, **__: Any) -> None:
    run.backward_losses.append(loss)


@rule(
    torch.autograd.backward, Tensor.retain_grad, _tensor.requires_grad.__set__, stage=Stage.ALWAYS
)
def _ignore(*_: Any, **__: Any) -> None:
    return None


@rule(Tensor.requires_grad_, stage=Stage.ALWAYS)
def _requires_grad(run: Pass, func: Any, tensor: Tensor, *_: Any, **__: Any) -> Tensor:
    vars(tensor)[_WANTS_GRAD] = True
    return tensor


@rule(_tensor.grad.__get__, stage=Stage.ALWAYS)
def _grad(run: Pass, func: Any, tensor: Tensor) -> Any:
    wanted = _WANTS_GRAD in vars(tensor) and not run.is_parameter(tensor)
    if wanted and run.backward_losses and run.follows:
        raise ForwardModeError(
            "The closure reads a gradient that its own `backward` would give, as gradient caching "
            "does. No activations are kept here, so the plain loss takes no more memory."
        )
    return func(tensor)


@rule(torch.autograd.grad, Tensor.register_hook, stage=Stage.ALWAYS)
def _backprop(run: Pass, func: Any, *args: Any, **_: Any) -> Any:
    hooks = func is Tensor.register_hook
    if not run.follows or (hooks and args[0].requires_grad):
        return NotImplemented
    raise ForwardModeError(f"The closure calls `{func.__name__}`, which needs backprop.")


@rule(set_grad_enabled, stage=Stage.ALWAYS)
def _set_grad_enabled(run: Pass, func: Any, enabled: bool) -> None:
    if run.lift_no_grad:  # grad mode stays on to detect hidden uses, so an exit seems to enable it
        run.no_grad = max(run.no_grad + (-1 if enabled else 1), 0)
    else:
        run.no_grad = int(not enabled)
        func(enabled)


@rule(*named("detach"), _tensor.data.__get__, stage=Stage.ALWAYS)
def _detach(run: Pass, func: Any, input: Tensor) -> Any:
    if is_packed(input):
        return NotImplemented
    return func(run.swap(run.constant(input)))


@rule(Tensor.detach_, stage=Stage.ALWAYS)
def _detach_in_place(run: Pass, func: Any, tensor: Tensor) -> Any:
    """A transform refuses to do this, so later uses get a stand-in."""
    if run.constants is None:
        return NotImplemented
    run.detached[id(tensor)] = tensor, run.constant(tensor).detach()
    return run.detached[id(tensor)][1]


@rule(_tensor.data.__set__, stage=Stage.DIFFERENTIATING)
def _set_data(run: Pass, func: Any, tensor: Tensor, value: Tensor) -> Any:
    """A frozen weight that is converted on first use must not keep a transform's wrapper."""
    if debug_unwrap(tensor) is not tensor or split(value)[1] is not None:
        return NotImplemented
    with without_transforms():
        return func(tensor, debug_unwrap(value))


@rule(*EXPORTS, Tensor.data_ptr, stage=Stage.ALWAYS)
def _export(run: Pass, func: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
    if tensor.is_floating_point() and tensor.numel() > 1:
        run.note_drop("exports", tensor)
    if func is not Tensor.data_ptr:
        tensor = run.swap(run.constant(tensor))
    run.moving = False
    with without_transforms():
        return func(tensor if is_packed(tensor) else plain(tensor), *args, **kwargs)


_ROUNDINGS = "round floor ceil trunc sign round_ floor_ ceil_ trunc_ sign_ char byte short int long"


@rule(*named(_ROUNDINGS), stage=Stage.ALWAYS)
def _round(run: Pass, func: Any, input: Tensor, *args: Any, **kwargs: Any) -> Any:
    if not (run.follows and input.is_floating_point()):
        return NotImplemented
    run.note_drop("rounds", input)
    if writes_first_operand(func) or not run.graphs:
        return NotImplemented
    return func(run.swap(input).detach(), *args, **kwargs)  # no slope passes, so no edge does


_LOOKUPS = named("floor_divide __floordiv__ fix bucketize searchsorted quantize_per_tensor")


@rule(*_LOOKUPS, *named("div div_ divide"), stage=Stage.ALWAYS)
def _round_otherwise(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    rounds = run.follows and (func in _LOOKUPS or kwargs.get("rounding_mode"))
    if rounds and any(x.is_floating_point() for x in tensors_in(args)):
        run.note_drop("rounds", args)
    return NotImplemented


@rule(Tensor.to, Tensor.type, stage=Stage.ALWAYS)
def _cast(run: Pass, func: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
    for dtype in (*args, *kwargs.values()) if run.follows else ():
        coarse = type(dtype) is torch.dtype and (dtype.itemsize == 1 or not dtype.is_floating_point)
        if coarse and dtype is not torch.bool and tensor.is_floating_point():
            run.note_drop("rounds", tensor)
    return NotImplemented
