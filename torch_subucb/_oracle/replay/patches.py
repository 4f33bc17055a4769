"""Every change to torch or another library. Each lasts for one call of a closure.

| patched | because |
|---|---|
| `Function.apply` | Modes do not see it, and `jvp` refuses most custom functions. |
| `Module.__call__` | A hook can neither skip a block nor take over a kernel's `forward`. |
| DDP's `forward` | It would wait for a backward pass that never comes. |
| `parametrize._maybe_set` | PEFT sets a weight to itself on each call, which `jvp` refuses. |
| `clip_grad` | In a ported closure, `clip_grad_value_` would fail for lack of gradients. |
| Accelerate's offloading | It would leave a transform's wrappers in the modules. |
| `Thread.start` | The global generators are rewound, so other threads need spare ones. |

While such a thread exists, as a data loader's may, the global random functions are replaced too.

Patches are process-wide, as are torch's forward-mode level and its generators. So threads take
turns to call their closures, and a thread that is not stepping gets the original behaviour.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import clip_grad, parametrize

from ..._private import (
    GROUP_GRADIENTS,
    SET_PARAMETRIZED,
    outside_transforms,
    tree_map_only,
    without_modes,
)
from ..duals import Args, Kwargs, plain
from .generators import SPARE_DRAWS

TURN = threading.RLock()
Router = Callable[[Any, Callable[..., Any], Args, Kwargs], Any]  # a target, and its usual call
_STOCK_APPLY: Any = vars(Function)["apply"]
_APPLY = getattr(_STOCK_APPLY, "__func__", None)  # None where it is in C++, as in torch 2.16
if _APPLY is not None:
    _STOCK_APPLY = FunctionType(_APPLY.__code__, _APPLY.__globals__, closure=_APPLY.__closure__)


class _Rerouted:
    """Its code replaces that of `Function.apply`, so an `apply` that was bound earlier obeys."""

    def apply(cls: Any, *args: Any, **kwargs: Any) -> Any:
        super  # noqa: B018  # gives this code the one free variable that the original has
        return cls._subucb_apply(*args, **kwargs)


def _patch(stack: ExitStack, owner: Any, name: str, replacement: Any) -> None:
    if name in vars(owner) or name == "__code__":
        stack.callback(setattr, owner, name, vars(owner).get(name, getattr(owner, name)))
    else:
        stack.callback(delattr, owner, name)
    setattr(owner, name, replacement)


def _reroute(stack: ExitStack, owner: Any, name: str, replacement: Callable[..., Any]) -> None:
    """In this thread, call `replacement(original, ...)`. It is skipped if there is no original."""
    if (original := getattr(owner, name, None)) is not None:
        rerouted, thread = partial(replacement, original), threading.get_ident()

        def either(*args: Any, **kwargs: Any) -> Any:
            return (rerouted if threading.get_ident() == thread else original)(*args, **kwargs)

        _patch(stack, owner, name, either)


def _without_ddp(_: Any, ddp: DistributedDataParallel, /, *args: Any, **kwargs: Any) -> Any:
    if ddp.device_ids:
        device = torch.device(ddp.device_type, ddp.device_ids[0])
        args, kwargs = tree_map_only(Tensor, lambda x: x.to(device), (args, kwargs))
    return ddp.module(*args, **kwargs)


def _set_parametrized(original: Callable[..., None], weight: Tensor, new: Tensor) -> None:
    if new is not weight:
        original(weight, new)


def _group_gradients(original: Callable[..., Any], lists: Any, *args: Any, **kwargs: Any) -> Any:
    return original(lists, *args, **kwargs) if any(lists) else {}


def _place_offloaded(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    with without_modes(), outside_transforms():
        original(*args, **tree_map_only(Tensor, plain, kwargs))


def _start_thread(original: Callable[..., None], thread: threading.Thread) -> None:
    SPARE_DRAWS.install([thread])
    original(thread)


@contextmanager
def patched(modules: Router, functions: Router) -> Iterator[None]:
    """Send this thread's calls of modules and of autograd functions to the two routers."""
    thread, stock_call = threading.get_ident(), nn.Module.__call__

    def call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != thread:
            return stock_call(module, *args, **kwargs)
        return modules(module, stock_call, args, kwargs)

    def apply(function: type[Function], /, *args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != thread:
            return _STOCK_APPLY(function, *args, **kwargs)
        return functions(function, partial(_STOCK_APPLY, function), args, kwargs)

    with ExitStack() as stack:
        _patch(stack, nn.Module, "__call__", call)
        if _APPLY is None:
            _patch(stack, Function, "apply", classmethod(apply))
        else:
            _patch(stack, Function, "_subucb_apply", classmethod(apply))
            _patch(stack, _APPLY, "__code__", _Rerouted.apply.__code__)
        _reroute(stack, DistributedDataParallel, "forward", _without_ddp)
        _reroute(stack, parametrize, SET_PARAMETRIZED, _set_parametrized)
        _reroute(stack, clip_grad, GROUP_GRADIENTS, _group_gradients)
        hooks = sys.modules.get("accelerate.hooks")
        _reroute(stack, hooks, "set_module_tensor_to_device", _place_offloaded)
        _reroute(stack, threading.Thread, "start", _start_thread)
        stack.enter_context(SPARE_DRAWS.for_other_threads())
        SPARE_DRAWS.install(threading.enumerate())
        yield
