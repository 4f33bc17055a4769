"""Calls of modules: blocks that can be skipped, and layers that only run forward.

A module comes under suspicion when its own code detaches, rounds or exports its input, or calls a
custom operator. It is then examined by its values, and from the next pass on its `forward` runs
as one opaque call. Its hooks stay outside that call.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ..._private import tree_map_only
from ..duals import Args, Kwargs, has_graph, in_own_vmap, tensors_in
from ..errors import ForwardModeError, is_captured_write, is_out_of_memory
from ..findings import Verdicts
from ..kernels.affine import EXACT
from ..kernels.examine import Verdict, examine
from ..kernels.opaque import Opaque
from ..names import Frame, place_of
from ..replay.constants import is_marked, mark
from .opaque import is_kernel, run_opaque, verdict_on
from .table import TANGENT_RULES, Stage

if TYPE_CHECKING:
    from ..mode import Mode

_Call = Callable[..., Any]
_BASIC = Tensor | int | float | str | torch.dtype | torch.device | None


def call_module(mode: Mode, module: nn.Module, call: _Call, args: Args, kwargs: Kwargs) -> Any:
    opaque = module in mode.findings.opaque or type(module) in TANGENT_RULES
    if not opaque:
        mode.state.enter(module)
    if mode.away:
        return call(module, *args, **kwargs)
    if mode.prefix and mode.prefix.watched:
        if not opaque:
            return call(module, *args, **kwargs)
        with mode.paused():
            return call(module, *args, **kwargs)
    if mode.params and torch.is_inference_mode_enabled():
        with mode.inference_as_no_grad():
            return call_module(mode, module, call, args, kwargs)
    if place_of(module).is_block:
        mode.handler.block(mode, module, args)
        result = (
            mode.prefix.call(mode, module, call, args, kwargs) if mode.prefix else NotImplemented
        )
        if result is not NotImplemented:
            return result
        if mode.handler.ignores(module):
            with mode.paused():
                return call(module, *args, **kwargs)
    if opaque:
        call = partial(_with_opaque_forward, mode, call)
    if not mode.handler.follows:
        return call(module, *args, **kwargs)
    return _watch(mode, module, call, args, kwargs)


def _watch(mode: Mode, module: nn.Module, call: _Call, args: Args, kwargs: Kwargs) -> Any:
    mode.handler.enter(mode, module)
    mode.frames[-1].is_leaf = False
    mode.frames.append(frame := Frame(module))
    try:
        result = call(module, *args, **kwargs)
    except RuntimeError as error:
        if not (_may_be_ours(error) and (mode.stage > Stage.ALWAYS or frame.losses)):
            raise
        frame.losses.add("exports")  # code that reads a tensor's memory fails on a wrapper
        if (found := _discover(mode, module, args, kwargs, None)) is NotImplemented:
            raise
        return found
    else:
        if mode.handler.surveys and frame.is_leaf and not (frame.losses or mode.stopped):
            with mode.paused():  # an extension's code is not seen at all
                unseen = _graphs((args, kwargs)) and not _graphs([result])
            frame.losses.update(["exports"] * unseen)
        found = _discover(mode, module, args, kwargs, result) if frame.losses else NotImplemented
        return mode.handler.leave(mode, result if found is NotImplemented else found)
    finally:
        mode.frames.pop()


def _may_be_ours(error: RuntimeError) -> bool:
    known = isinstance(error, ForwardModeError)
    return not (known or is_out_of_memory(error) or is_captured_write(error))


def _graphs(values: Any) -> bool:
    return any(map(has_graph, tensors_in(values)))


def _discover(mode: Mode, module: nn.Module, args: Args, kwargs: Kwargs, result: Any) -> Any:
    """The result with its tangent, if the module proves opaque. The pass is then run again."""
    caller, frame = mode.frames[-2:]
    with mode.paused():
        if not any(x.is_floating_point() for x in tensors_in([result])):
            caller.losses |= frame.losses  # it may be the first part of a kernel
        known = mode.findings.suspected.get(module, frozenset())
        if (
            mode.stopped
            or module in mode.findings.opaque
            or frame.losses <= known
            or in_own_vmap(args)
        ):
            return NotImplemented
        frame.losses |= known
        held = replace(frame, module=None), Verdicts()
        call = _opaque(mode, module, module.forward, args, kwargs)
        if not call.is_telling():
            return NotImplemented
        mode.findings.suspected[module] = frozenset(frame.losses)
        verdict = verdict_on(mode, call, held[1], module.training, partial(_judge, mode, held[0]))
        if not _is_opaque(call, verdict):
            return NotImplemented
        if not mode.may_examine:
            raise ForwardModeError(f"Make the `{call.kind}` once, outside the closure.")
        mode.findings.opaque[module] = held
        return _run(mode, call, verdict)


def _is_pure(call: Opaque) -> bool:
    """Whether it is given nothing, such as a cache, that running it again could change."""
    return all(isinstance(x, _BASIC) for x in call.leaves)


def _judge(mode: Mode, frame: Frame, call: Opaque, moving: list[bool]) -> Verdict:
    """Only a module that leaves torch, or a frozen one that rounds, can be differenced."""
    losses, (args, kwargs, params) = frame.losses, call.arguments[0]
    trains = any(x.ndim > 1 for x in params.values())
    smooth = frame.is_leaf and ("exports" in losses or ("rounds" in losses and not trains))
    simple = _is_pure(call) and len(tensors_in((args, kwargs))) == 1
    if not (smooth or (simple and (frame.is_leaf or not trains))):
        return Verdict(moving=moving)
    if mode.may_examine:  # the pass must not keep what these calls do to the module
        mode.stale = mode.examined = True
    may_trace = losses <= {"detaches", "exports"}
    verdict = examine(call, moving, only_affine=not smooth, may_trace=may_trace)
    affine = verdict.affine
    if losses == {"detaches"} and affine and not (affine.mixes and affine.error <= 8 * EXACT):
        verdict.affine = None  # a user's own stop-gradient
    if verdict.traceable and (may_trace or not is_kernel(call, verdict)):
        return Verdict(moving=moving)
    width = verdict.width if smooth else None
    return Verdict(verdict.affine, width, losses=frozenset(losses), moving=moving)


def _is_opaque(call: Opaque, verdict: Verdict) -> bool:
    return is_kernel(call, verdict) or verdict.width is not None or verdict.rule is not None


class _Holder(nn.Module):
    """Lets `functional_call` run a module's `forward` without its hooks."""

    def __init__(self, module: nn.Module, forward: _Call) -> None:
        super().__init__()
        self.module, self.forward = module, forward


def _opaque(mode: Mode, module: nn.Module, forward: _Call, args: Args, kwargs: Kwargs) -> Opaque:
    """Its trainable parameters are operands too."""

    def run(args: Args, kwargs: Kwargs, params: dict[str, Tensor]) -> Any:
        if not params:
            return forward(*args, **kwargs)
        return functional_call(_Holder(module, forward), params, args, kwargs)

    params = {name: x for name, x in module.named_parameters("module") if id(x) in mode.trainable}
    mode.moving, operands = False, (args, kwargs, params)
    if mode.stopped:
        operands = tree_map_only(Tensor, mode.constant, operands)
    return replace(Opaque.of(place_of(module).name, run, mode.swap(operands), {}), module=module)


def _run(mode: Mode, call: Opaque, verdict: Verdict) -> Any:
    moving = mode.moving or any(map(is_marked, call.operands))
    result = mode.handler.after(mode, call.function, (), {}, run_opaque(mode, call, verdict))
    if moving:
        mark(result)
    return result


def _with_opaque_forward(
    mode: Mode, call: _Call, module: nn.Module, /, *args: Any, **kwargs: Any
) -> Any:
    own, forward, thread = vars(module).get("forward"), module.forward, threading.get_ident()

    def opaque_forward(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() == thread and not mode.away and not in_own_vmap(args):
            with mode.paused():
                opaque = _opaque(mode, module, forward, args, kwargs)
                if (rule := TANGENT_RULES.get(type(module))) is not None:
                    verdict = Verdict(rule=rule)
                else:
                    frame, verdicts = mode.findings.opaque[module]
                    judge = partial(_judge, mode, frame)
                    verdict = verdict_on(mode, opaque, verdicts, module.training, judge)
                if _is_opaque(opaque, verdict):
                    return _run(mode, opaque, verdict)
        return forward(*args, **kwargs)

    vars(module)["forward"] = opaque_forward
    try:
        return call(module, *args, **kwargs)
    finally:
        vars(module).pop("forward") if own is None else vars(module).update(forward=own)
