"""Custom autograd functions.

One with a forward rule keeps it. One that is a frozen linear layer is a kernel. Otherwise the
operators of its `forward` run as though they stood in the closure, if its `backward` agrees.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from ..._packed import Packed
from ..._private import tree_map_only
from ..classifier import is_kernel
from ..duals import Args, Kwargs, has_graph, in_own_vmap
from ..findings import CallTraits
from ..kernels.examine import examine
from ..kernels.opaque import Opaque, is_dense_float
from ..linear import Linear
from ..passes.base import Pass
from ..replay.constants import mark
from .opaque import run_opaque, traits_of
from .table import TANGENT_RULES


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
    tensors = [x for x in args if is_dense_float(x) or isinstance(x, Packed)]
    weights = [x for x in tensors if isinstance(x, nn.Parameter) and x.ndim == 2]
    if len(weights) != 1:
        return None
    weight, inputs = weights[0], [x for x in tensors if not isinstance(x, nn.Parameter)]
    x = next((x for x in inputs if x.ndim > 1 and x.shape[-1] == weight.shape[1]), None)
    biases = (b for b in tensors if isinstance(b, nn.Parameter) and b.shape == weight.shape[:1])
    return None if x is None else Linear(x, weight, next(biases, None))


def call_function(
    run: Pass, function: type[Function], apply: Callable[..., Any], args: Args, kwargs: Kwargs
) -> Any:
    if run.away:
        return apply(*args, **kwargs)
    if run.params and torch.is_inference_mode_enabled():
        with run.inference_as_no_grad():
            return call_function(run, function, apply, args, kwargs)
    if function.__name__ == "CheckpointFunction":  # there is no backward to save for
        return args[0](*args[2:])
    if kwargs and _is_modern(function):
        bound = inspect.signature(function.forward).bind(*args, **kwargs)
        args, kwargs = bound.args, bound.kwargs
    with run.paused(), run.saving:
        run.moving = False
        if run.stopped:
            args, kwargs = tree_map_only(Tensor, run.constant, (args, kwargs))
        result = _run(run, function, apply, args, kwargs)
        if result is not NotImplemented:
            moving = run.moving
            result = run.after(apply, (), {}, result)
            if moving:
                mark(result)
            return result
    return _forward(function, *args, **kwargs)


def _run(run: Pass, function: type[Function], apply: Any, args: Args, kwargs: Kwargs) -> Any:
    """The result, or NotImplemented if the mode should follow the function's own operators."""
    name = function.__name__
    if in_own_vmap((args, kwargs)):
        args, kwargs = run.swap((args, kwargs))
        return apply(*args, **kwargs)
    if (layer := _fused_linear(args)) is not None:
        result = run.fused_linear(layer, Opaque.of(name, apply, args, kwargs))
        if result is not NotImplemented:
            return result
    args, kwargs = run.swap((args, kwargs))
    call = Opaque.of(name, apply, args, kwargs)
    has_backward = function.backward is not Function.backward or function.vjp is not Function.vjp
    # Where autograd follows it, in a survey or in the loss head, its own `backward` serves.
    native = has_backward and any(map(has_graph, call.operands))
    if (rule := TANGENT_RULES.get(function)) is not None:
        return run.opaque(call, CallTraits(rule=rule, backward=has_backward or None))
    if _is_modern(function) and function.jvp is not Function.jvp and not native:
        return apply(*args, **kwargs)
    judge = partial(examine, only_affine=native, trace=partial(_forward, function))
    traits = traits_of(run, call, function, judge, again=not native)
    rounds = traits.backward is not False and not traits.traceable
    if traits.affine and is_kernel(call, traits) and (traits.affine.mixes or rounds):
        run.note_drop("calls")
        return run_opaque(run, call, traits)
    if native:
        return run.opaque(call, CallTraits(backward=True))
    reads_more = any(callable(x) for x in call.leaves)  # it may run a model of its own
    if traits.traceable or (reads_more and traits.backward is None and traits.width is None):
        return NotImplemented
    return run.opaque(call, traits)
