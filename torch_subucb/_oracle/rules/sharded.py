"""Modules under FSDP2. Its hooks gather and free their weights, which is no part of the closure."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from ..._private import base_of, hooks_of, outside_transforms
from ..duals import Args, Kwargs, is_constant, tensors_in
from ..passes.base import Pass


def _kept(x: Tensor) -> Tensor:
    """The loss head may begin inside a block, whose weights are freed before its backward."""
    is_weight = isinstance(x, nn.Parameter) or isinstance(base_of(x), nn.Parameter)
    return x.detach().clone() if is_weight else x.detach()


def with_hooks_aside(
    run: Pass, call: Callable[..., Any], module: nn.Module, /, *args: Any, **kwargs: Any
) -> Any:
    """They see no tensor that has a tangent or a graph, and so prepare no backward pass."""

    def aside(hook: Callable[..., Any], _: nn.Module, *values: Args | Kwargs) -> Any:
        with run.paused():
            plain = all(map(is_constant, tensors_in(values)))
            with outside_transforms(), torch.no_grad():
                result = hook(module, *(values if plain else ((), {})))
        return result if plain else None

    found = [(hooks, key, x) for hooks in hooks_of(module) for key, x in hooks.items()]
    found = [x for x in found if getattr(x[2], "__module__", "").startswith("torch.distributed")]
    try:
        for hooks, key, hook in found:
            hooks[key] = partial(aside, hook)
        is_freed = len(run.frames) > 2 and not run.graphs  # the outermost keeps its weights
        with saved_tensors_hooks(_kept, lambda x: x) if is_freed else nullcontext():
            return call(module, *args, **kwargs)
    finally:
        for hooks, key, hook in found:
            hooks[key] = hook
