"""Custom autograd functions.

One with a forward rule keeps it. One that is a frozen linear layer is a kernel. Otherwise the
operators of its `forward` run as though they stood in the closure, if its `backward` agrees.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from ..._private import tree_map_only
from ..duals import Args, Kwargs, has_graph, in_own_vmap
from ..kernels.examine import Verdict, examine
from ..kernels.opaque import Opaque, is_dense_float
from ..linear import Linear
from ..replay.constants import mark
from .opaque import is_kernel, run_opaque, verdict_on
from .table import TANGENT_RULES

if TYPE_CHECKING:
    from ..mode import Mode


class _NoContext:
    """Takes the place of `ctx` in a function that will see no backward."""

    def __init__(self, inputs: int) -> None:
        self.needs_input_grad = (False,) * inputs

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *_, **__: None


def _is_modern(function: type[Function]) -> bool:
    return function.setup_context is not Function.setup_context


def _forward(function: type[Function], *args: Any, **kwargs: Any) -> Any:
    context = () if _is_modern(function) else (_NoContext(len(args)),)
    return function.forward(*context, *args, **kwargs)


def _fused_linear(args: Args) -> Linear | None:
    """The layer that a function would apply, if it takes inputs, one weight and a bias."""
    tensors = list(filter(is_dense_float, args))
    weights = [x for x in tensors if isinstance(x, nn.Parameter) and x.ndim == 2]
    if len(weights) != 1:
        return None
    weight, inputs = weights[0], [x for x in tensors if not isinstance(x, nn.Parameter)]
    x = next((x for x in inputs if x.ndim > 1 and x.shape[-1] == weight.shape[1]), None)
    biases = (b for b in tensors if isinstance(b, nn.Parameter) and b.shape == weight.shape[:1])
    return None if x is None else Linear(x, weight, next(biases, None))


def call_function(
    mode: Mode, function: type[Function], apply: Callable[..., Any], args: Args, kwargs: Kwargs
) -> Any:
    if mode.away or (mode.prefix and mode.prefix.watched):
        return apply(*args, **kwargs)
    if mode.params and torch.is_inference_mode_enabled():
        with mode.inference_as_no_grad():
            return call_function(mode, function, apply, args, kwargs)
    if function.__name__ == "CheckpointFunction":  # there is no backward to save for
        return args[0](*args[2:])
    if kwargs and _is_modern(function):
        bound = inspect.signature(function.forward).bind(*args, **kwargs)
        args, kwargs = bound.args, bound.kwargs
    with mode.paused(), mode.saving:
        mode.moving = False
        if mode.stopped:
            args, kwargs = tree_map_only(Tensor, mode.constant, (args, kwargs))
        result = _run(mode, function, apply, args, kwargs)
        if result is not NotImplemented:
            moving = mode.moving
            result = mode.handler.after(mode, apply, (), {}, result)
            if moving:
                mark(result)
            return result
    return _forward(function, *args, **kwargs)


def _run(mode: Mode, function: type[Function], apply: Any, args: Args, kwargs: Kwargs) -> Any:
    """The result, or NotImplemented if the mode should follow the function's own operators."""
    name, handler = function.__name__, mode.handler
    if in_own_vmap((args, kwargs)):
        args, kwargs = mode.swap((args, kwargs))
        return apply(*args, **kwargs)
    if (layer := _fused_linear(args)) is not None:
        result = handler.fused_linear(mode, layer, Opaque.of(name, apply, args, kwargs))
        if result is not NotImplemented:
            return result
    args, kwargs = mode.swap((args, kwargs))
    call = Opaque.of(name, apply, args, kwargs)
    has_backward = function.backward is not Function.backward or function.vjp is not Function.vjp
    # Where autograd follows it, in a survey or in the loss head, its own `backward` serves.
    native = has_backward and any(map(has_graph, call.operands))
    if (rule := TANGENT_RULES.get(function)) is not None:
        return handler.opaque(mode, call, Verdict(rule=rule, backward=has_backward or None))
    if _is_modern(function) and function.jvp is not Function.jvp and not native:
        return apply(*args, **kwargs)
    judge = partial(examine, only_affine=native, trace=partial(_forward, function))
    verdict = verdict_on(mode, call, mode.findings.verdicts, function, judge, again=not native)
    rounds = verdict.backward is not False and not verdict.traceable
    if verdict.affine and is_kernel(call, verdict) and (verdict.affine.mixes or rounds):
        mode.lose("calls")
        return run_opaque(mode, call, verdict)
    if native:
        return handler.opaque(mode, call, Verdict(backward=True))
    reads_more = any(callable(x) for x in call.leaves)  # it may run a model of its own
    if verdict.traceable or (reads_more and verdict.backward is None and verdict.width is None):
        return NotImplemented
    return handler.opaque(mode, call, verdict)
