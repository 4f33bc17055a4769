"""Changes to torch that last for one call of a closure.

They are process-wide, as are torch's forward-mode level and its generators. So threads take turns
to call their closures, and a thread that is not stepping gets the original behaviour.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parametrize

from ..._private import SET_PARAMETRIZED, children_of, tree_map_only
from .transforms import plain, unobserved

TURN = threading.RLock()
ModuleCall = Callable[..., Any]  # takes the module, then its arguments
ModuleHandler = Callable[[nn.Module, ModuleCall, tuple[Any, ...], dict[str, Any]], Any]


@contextmanager
def _patched(owner: Any, name: str, replacement: Any) -> Iterator[None]:
    with TURN:
        original = vars(owner).get(name)  # None if it is inherited
        setattr(owner, name, replacement)
        try:
            yield
        finally:
            delattr(owner, name) if original is None else setattr(owner, name, original)


def in_this_thread(
    owner: Any, name: str, replacement: Callable[..., Any]
) -> AbstractContextManager[None]:
    original, thread = getattr(owner, name), threading.get_ident()

    def either(*args: Any, **kwargs: Any) -> Any:
        return (replacement if threading.get_ident() == thread else original)(*args, **kwargs)

    return _patched(owner, name, either)


def rerouted_functions(handler: Callable[..., Any]) -> AbstractContextManager[None]:
    """`Function.apply` bypasses modes. Send it to `handler(function, apply, args)`."""
    original, thread = vars(Function)["apply"], threading.get_ident()

    def apply(function: type[Function], *args: Any, **kwargs: Any) -> Any:
        def run(*inputs: Any) -> Any:
            return original.__get__(None, function)(*inputs, **kwargs)

        return handler(function, run, args) if threading.get_ident() == thread else run(*args)

    return _patched(Function, "apply", classmethod(apply))


def rerouted_modules(
    before: Callable[[nn.Module], None] | None, handler: ModuleHandler | None
) -> AbstractContextManager[None]:
    """Call `before` on each training module, and let `handler` call each that has children.

    A global hook could not skip a call, and would slow all of them down more than this does.
    """
    if before is None and handler is None:
        return nullcontext()
    original, thread = nn.Module.__call__, threading.get_ident()

    def call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        if before is not None and module.training and threading.get_ident() == thread:
            before(module)
        if handler is not None and children_of(module) and threading.get_ident() == thread:
            return handler(module, original, args, kwargs)
        return original(module, *args, **kwargs)

    return _patched(nn.Module, "__call__", call)


def without_ddp() -> AbstractContextManager[None]:
    """Call a DDP wrapper's module directly. It would wait for a backward pass that never comes."""

    def forward(ddp: DistributedDataParallel, *args: Any, **kwargs: Any) -> Any:
        if ddp.device_ids:
            device = torch.device(ddp.device_type, ddp.device_ids[0])
            args, kwargs = tree_map_only(Tensor, lambda x: x.to(device), (args, kwargs))
        return ddp.module(*args, **kwargs)

    return in_this_thread(DistributedDataParallel, "forward", forward)


def plain_parametrizing() -> AbstractContextManager[None]:
    """PEFT parametrizes experts on each call, and a transform refuses to set a weight to itself."""
    if (original := getattr(parametrize, SET_PARAMETRIZED, None)) is None:
        return nullcontext()

    def set_to(weight: Tensor, new: Tensor) -> None:
        if new is not weight:
            original(weight, new)

    return in_this_thread(parametrize, SET_PARAMETRIZED, set_to)


def plain_offloading() -> AbstractContextManager[None]:
    """Accelerate puts offloaded weights into their modules, where no wrapper may stay behind."""
    hooks = sys.modules.get("accelerate.hooks")
    if (original := getattr(hooks, "set_module_tensor_to_device", None)) is None:
        return nullcontext()

    def place(*args: Any, **kwargs: Any) -> None:
        with unobserved():
            original(*args, **tree_map_only(Tensor, plain, kwargs))

    return in_this_thread(hooks, "set_module_tensor_to_device", place)
