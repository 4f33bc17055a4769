"""Evaluate a closure several times as though it were the first."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from ..._private import buffers_of, without_transforms
from .constants import Constants, is_marked
from .generators import RandomState
from .interceptor import Interceptor
from .patches import TURN, ModuleHandler, plain_offloading, rerouted_modules, without_ddp
from .weighing import TargetCounter, split_weight

_T = TypeVar("_T")
Closure = Callable[[], Any]
_LARGEST_BUFFER = 2**20  # elements; larger buffers are frozen weights, not running statistics


@contextmanager
def full_precision(device_types: Iterable[str]) -> Iterator[None]:
    """Switch off a caller's autocast, for arithmetic that is not the model's."""
    with ExitStack() as stack:
        for kind in device_types:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class Replay:
    """Every call sees the same random numbers and buffers, and leaves no trace.

    `finish` then applies the side effects of the first call, once.
    """

    def __init__(
        self, closure: Closure, devices: Iterable[torch.device], *, weigh: bool = False
    ) -> None:
        self._closure, self.weigh = closure, weigh
        self.weight = 1.0  # of this rank's loss, if `weigh`
        self._devices = set(devices)
        self._autocast = {
            kind: torch.get_autocast_dtype(kind)
            for kind in {device.type for device in self._devices}
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        }
        self._before = RandomState(self._devices)
        self._after: RandomState | None = None
        self._new_buffers: list[tuple[nn.Module, str, Tensor]] = []
        self.calls = 0
        self.fused_dropout = False  # whether trials must avoid kernels that draw their own masks
        self.constants: Constants | None = None  # of the latest pass that measured slopes
        self.lift_no_grad = False  # the closure lies wholly under `no_grad`, as MeZO's do
        self.has_constants = False
        self.logit_bytes = 0  # as last seen
        self.sum_backward = False  # the loss is the sum of what it calls `backward` on

    @property
    def needs_mode(self) -> bool:
        """Whether a trial must see the closure's operators, even with the weights in place."""
        return self.has_constants or self.fused_dropout

    def loss(self, mode: Interceptor, modules: ModuleHandler | None = None) -> Tensor:
        """The closure's loss under `mode`, with its calls of modules sent to `modules`."""
        result = self._call(mode, modules)
        parts = mode.backward_losses
        with torch.enable_grad():
            loss = scalar_loss(mode.swap(result))
            if parts and not (
                self.constants and (mode.constants is None or mode.constants.replaying)
            ):
                attached = isinstance(result, Tensor) and is_marked(result)
                self.sum_backward = not attached and _adds_up(parts, loss)
            return scalar_loss(sum(parts)) if parts and self.sum_backward else loss

    def differentiate(self, run: Callable[[], tuple[_T, Interceptor, bool]]) -> _T:
        """Call `run`, which also returns its mode, and whether the loss came out as a constant.

        `no_grad` means what it means to backprop, unless that would leave nothing to learn from.
        """
        result, mode, constant = run()
        if self.lift_no_grad and True in mode.read_under:
            self.lift_no_grad = False
            result, mode, constant = run()
        if constant and not self.lift_no_grad and False in mode.read_under:
            self.lift_no_grad = True
            result, mode, constant = run()
        self.constants = mode.constants
        self.has_constants = mode.read_as_constant or bool(mode.constants and mode.constants.values)
        return result

    def _call(self, mode: Interceptor, modules: ModuleHandler | None) -> Any:
        first, counter = self._after is None, TargetCounter()
        self.calls += 1
        with TURN, ExitStack() as stack:
            self._before.restore()
            stack.callback(self._before.restore)
            # Autocast's cache would serve a trial the weights of an earlier one.
            stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
            torch.set_autocast_cache_enabled(False)
            for kind, dtype in self._autocast.items():
                stack.enter_context(torch.autocast(kind, dtype))
            scratch = first or self._new_buffers
            lend = stack.enter_context(self._scratch_buffers(record=first)) if scratch else None
            stack.enter_context(rerouted_modules(lend, modules))
            stack.enter_context(without_ddp())
            stack.enter_context(plain_offloading())
            with mode.active(), counter if first and self.weigh else nullcontext():
                result, count = split_weight(self._closure())
            if first:
                self._after = RandomState(self._devices)
                self.weight = next(n for n in (count, counter.count, 1.0) if n is not None)
        return result

    @contextmanager
    def _scratch_buffers(self, *, record: bool) -> Iterator[Callable[[nn.Module], None]]:
        """A function that gives a module copies of its buffers, for as long as this lasts."""
        originals: dict[tuple[nn.Module, str], Tensor] = {}

        def lend_copies(module: nn.Module) -> None:
            for name, buffer in buffers_of(module).items():
                fresh = buffer is not None and (module, name) not in originals
                if fresh and buffer is not None and buffer.numel() <= _LARGEST_BUFFER:
                    originals[module, name] = buffer
                    buffers_of(module)[name] = buffer.clone()

        try:
            yield lend_copies
            if record:
                self._new_buffers = _changed(originals)
        finally:
            for (module, name), buffer in originals.items():
                buffers_of(module)[name] = buffer

    @torch.no_grad()
    def finish(self, *, buffers: bool = True) -> None:
        with TURN:
            (self._after or self._before).restore()
        for module, name, new in self._new_buffers if buffers else ():
            old = module.get_buffer(name)
            if old.shape == new.shape:
                old.copy_(new)
            else:
                buffers_of(module)[name] = new.detach()


def _changed(originals: dict[tuple[nn.Module, str], Tensor]) -> list[tuple[nn.Module, str, Tensor]]:
    """The buffers that differ from their `originals`, found with one read of the device."""
    found, flags = [], []
    for (module, name), old in originals.items():
        if (new := buffers_of(module)[name]) is not None:
            found.append((module, name, new := debug_unwrap(new)))
            with without_transforms():
                flags.append(
                    (old != new).any()
                    if old.shape == new.shape
                    else old.new_ones((), dtype=torch.bool)
                )
    with without_transforms():
        changed = (
            torch.stack([flag.to(flags[0].device) for flag in flags]).tolist() if flags else []
        )
    return list(compress(found, changed))


def _adds_up(parts: list[Tensor], loss: Tensor) -> bool:
    """A closure may call `backward` on parts of its loss, and return their sum as a bare number."""
    if any(part.numel() != 1 for part in parts):
        return False
    total = scalar_loss(sum(parts)).detach()
    tolerance = 4 * len(parts) * torch.finfo(total.dtype).eps
    return bool(total.isclose(loss.to(total), rtol=tolerance, atol=0, equal_nan=True))


@torch.enable_grad()  # the graph, if any, is evidence
def scalar_loss(result: Any) -> Tensor:
    """Check what a closure returned, and give it as a 0-dimensional tensor."""
    if isinstance(result, int | float | np.number):
        return torch.tensor(float(result), dtype=torch.float64)
    if not isinstance(result, Tensor):
        hint = " Return its `.loss`." if hasattr(result, "loss") else ""
        raise TypeError(f"The closure must return the loss, not {type(result).__name__}.{hint}")
    if result.numel() != 1 or result.is_complex():
        raise ValueError(
            f"The closure must return a real scalar loss, not a {result.dtype} tensor of shape "
            f"{tuple(result.shape)}. Reduce it, for example with `.mean()`."
        )
    return result.reshape(()) if result.is_floating_point() else result.reshape(()).cpu().double()
