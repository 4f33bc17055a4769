"""Calls of modules: blocks, and layers that only run forward.

A module comes under suspicion when its own code detaches, rounds or exports its input, or calls a
custom operator. A survey then examines it by its values. If it proves opaque, its `forward` runs as
one call from the next pass on. Its hooks stay outside that call.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ..._private import tree_map_only
from ..classifier import is_opaque
from ..duals import Args, Kwargs, has_graph, in_own_vmap, tensors_in
from ..errors import ForwardModeError, is_captured_write, is_out_of_memory
from ..findings import CallTraits
from ..kernels.opaque import Opaque
from ..names import Frame, Place
from ..passes.base import BlockCall, Pass, Stage
from ..replay.constants import is_marked, mark
from ..replay.interrupts import deliver
from .opaque import run_opaque, traits_of
from .sharded import with_hooks_aside
from .table import TANGENT_RULES

_Call = Callable[..., Any]


def call_module(run: Pass, module: nn.Module, call: _Call, args: Args, kwargs: Kwargs) -> Any:
    opaque = type(module) in TANGENT_RULES or run.findings.suspect(module).opaque
    if not opaque:
        run.scene.snapshot.enter(module)
    if run.away:
        return call(module, *args, **kwargs)
    deliver()
    if run.params and torch.is_inference_mode_enabled():
        with run.inference_as_no_grad():
            return call_module(run, module, call, args, kwargs)
    if len(run.frames) == 1:
        run.enter(module)
    place = run.findings.names.of(module)
    wrapped = partial(_with_opaque_forward, run, call) if opaque else call
    wrapped = partial(with_hooks_aside, run, wrapped) if place.is_sharded else wrapped
    if not place.is_block:
        return _in_frame(run, module, place, wrapped, args, kwargs)
    run.depth += 1
    try:
        watched = partial(_in_frame, run, module, place, wrapped, args, kwargs)
        return run.block(
            BlockCall(module, place.name, args, kwargs, watched, partial(call, module))
        )
    finally:
        run.depth -= 1


def _in_frame(
    run: Pass, module: nn.Module, place: Place, call: _Call, args: Args, kwargs: Kwargs
) -> Any:
    if not run.follows:
        return call(module, *args, **kwargs)
    run.frames[-1].is_leaf = False
    run.frames.append(frame := Frame(module, place.name, place.is_block, place.is_sharded))
    try:
        result = call(module, *args, **kwargs)
    except RuntimeError as error:
        if not (_may_be_ours(error) and (run.stage > Stage.ALWAYS or frame.drops)):
            raise
        frame.drops.add("exports")  # code that reads a tensor's memory fails on a wrapper
        if (found := _suspect(run, module, args, kwargs, None)) is NotImplemented:
            raise
        return found
    else:
        if run.graphs and frame.is_leaf and not (frame.drops or run.stopped):
            with run.paused():  # an extension's code is not seen at all
                unseen = _graphs((args, kwargs)) and not _graphs([result])
            frame.drops.update(["exports"] * unseen)
        found = _suspect(run, module, args, kwargs, result) if frame.drops else NotImplemented
        return run.leave(result if found is NotImplemented else found)
    finally:
        run.frames.pop()


def _may_be_ours(error: RuntimeError) -> bool:
    known = isinstance(error, ForwardModeError)
    return not (known or is_out_of_memory(error) or is_captured_write(error))


def _graphs(values: Any) -> bool:
    return any(map(has_graph, tensors_in(values)))


def _suspect(run: Pass, module: nn.Module, args: Args, kwargs: Kwargs, result: Any) -> Any:
    """The result with its tangent, if the module proves opaque."""
    (caller, frame), known = run.frames[-2:], run.findings.suspect(module)
    with run.paused():
        if not any(x.is_floating_point() for x in tensors_in([result])):
            caller.drops |= frame.drops  # it may be the first part of a kernel
        if run.stopped or known.opaque or frame.drops <= known.drops or in_own_vmap(args):
            return NotImplemented
        if run.scene.classifier is None and run.findings.clears(module, frame.drops):
            return NotImplemented
        call = _opaque(run, module, module.forward, args, kwargs)
        telling = call.slots and call.is_telling()
        traits = run.classifier().classify_module(frame, call) if telling else None
        return NotImplemented if traits is None else _run(run, call, traits)


class _Holder(nn.Module):
    """Lets `functional_call` run a module's `forward` without its hooks."""

    def __init__(self, module: nn.Module, forward: _Call) -> None:
        super().__init__()
        self.module, self.forward = module, forward


def _opaque(run: Pass, module: nn.Module, forward: _Call, args: Args, kwargs: Kwargs) -> Opaque:
    """Its trainable parameters are operands too."""

    def call(args: Args, kwargs: Kwargs, params: dict[str, Tensor]) -> Any:
        if not params:
            return forward(*args, **kwargs)
        return functional_call(_Holder(module, forward), params, args, kwargs)

    params = {name: x for name, x in module.named_parameters("module") if id(x) in run.trainable}
    run.moving, operands = False, (args, kwargs, params)
    if run.stopped:
        operands = tree_map_only(Tensor, run.constant, operands)
    name = run.findings.names.of(module).name
    return replace(Opaque.of(name, call, run.swap(operands), {}), module=module)


def _run(run: Pass, call: Opaque, traits: CallTraits) -> Any:
    moving = run.moving or any(map(is_marked, call.operands))
    result = run.after(call.function, (), {}, run_opaque(run, call, traits))
    if moving:
        mark(result)
    return result


def _with_opaque_forward(
    run: Pass, call: _Call, module: nn.Module, /, *args: Any, **kwargs: Any
) -> Any:
    bound, forward, thread = vars(module).get("forward"), module.forward, threading.get_ident()

    def judge(call: Opaque, moving: list[bool]) -> CallTraits:
        return run.classifier().judge_module(run.findings.suspect(module), call, moving)

    def opaque_forward(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() == thread and not run.away and not in_own_vmap(args):
            with run.paused():
                opaque = _opaque(run, module, forward, args, kwargs)
                rule = TANGENT_RULES.get(type(module))
                traits = CallTraits(rule=rule) if rule else traits_of(run, opaque, module, judge)
                if is_opaque(opaque, traits):
                    return _run(run, opaque, traits)
        return forward(*args, **kwargs)

    vars(module)["forward"] = opaque_forward
    try:
        return call(module, *args, **kwargs)
    finally:
        vars(module).pop("forward") if bound is None else vars(module).update(forward=bound)
