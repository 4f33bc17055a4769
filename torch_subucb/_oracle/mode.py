"""The one mode that a closure runs under. It looks each operator up in the table of rules."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._private import is_custom_operator, tree_map_only
from .duals import Args, Kwargs, tensors_in
from .linear import FROM_WEIGHTS, is_other_layer
from .operators import LOSSES, METADATA, writes_first_operand
from .passes.base import Pass, Stage
from .replay.constants import mark
from .replay.weighing import count_targets
from .rules import RULES, evaluate, operator_name


class Mode(TorchFunctionMode):
    def __init__(self, run: Pass) -> None:
        super().__init__()
        self.run, self._snapshot = run, run.scene.snapshot

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Args = (), kwargs: Kwargs | None = None
    ) -> Any:
        run, kwargs = self.run, kwargs or {}
        if run.away or func in METADATA:
            return func(*args, **kwargs)
        if self._snapshot.unlent and writes_first_operand(func) and self._snapshot.lacks(args[0]):
            run.resurvey()
        if run.params and torch.is_inference_mode_enabled():
            with run.inference_as_no_grad():
                return self.__torch_function__(func, types, args, kwargs)
        run.away, run.moving, run.packed = True, False, False
        run.outside += not run.depth
        try:
            with run.saving:
                return _dispatch(run, func, args, kwargs)
        finally:
            run.away = False


def _dispatch(run: Pass, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
    if run.no_grad and run.stopped:
        kept = int(writes_first_operand(func))
        rest, kwargs = tree_map_only(Tensor, run.constant, (args[kept:], kwargs))
        args = (*args[:kept], *rest)
    if run.counts is not None and func in LOSSES:
        run.counts += count_targets(func, args, kwargs)
    rule, result, given = RULES.get(func), NotImplemented, args
    if rule is None and is_custom_operator(func):
        rule = RULES.get(operator_name(func))
    if rule is not None and rule.stage is Stage.ALWAYS:
        result = rule.apply(run, func, *args, **kwargs)
    if result is NotImplemented:
        if run.stage is Stage.TANGENTS and is_other_layer(func, args):
            args = run.other_layer(args)
        swapped = run.params and (run.needs_swap(args) or run.needs_swap(kwargs.values()))
        options = kwargs
        if swapped:
            args, kwargs = run.swap(args), run.swap(kwargs)
        if rule is not None and Stage.ALWAYS < rule.stage <= run.stage and not run.packed:
            result = rule.apply(run, func, *args, **kwargs)
        if result is NotImplemented:
            result = evaluate(run, func, args, kwargs)
        if swapped and _is_from_weights(given, options) and type(result) is Tensor:
            result.__dict__.setdefault(FROM_WEIGHTS, None)
    moving = run.moving
    result = run.after(func, given, kwargs, result)
    if moving:
        mark(given[0] if func is Tensor.__setitem__ else result)
    return result


def _is_from_weights(args: Args, kwargs: Kwargs) -> bool:
    return all(
        isinstance(x, nn.Parameter) or FROM_WEIGHTS in vars(x) for x in tensors_in((args, kwargs))
    )
