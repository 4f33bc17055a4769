"""Evaluate a closure several times as though it were the first."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._directions.batch import Params
from ..duals import is_autocast
from ..errors import StopPass, explain_unrouted
from ..findings import Findings
from ..mode import Mode
from ..passes.handler import Handler
from ..rules import call_function, call_module
from .constants import Constants, is_marked
from .generators import RandomState
from .module_state import ModuleState
from .patches import TURN, patched
from .prefix import Prefix
from .weighing import split_weight

_H = TypeVar("_H", bound=Handler)
Closure = Callable[[], Any]
_MOST_EXAMINATIONS = 4  # passes in a row; a closure may make new modules on every call


class Replay:
    """Every call sees the same random numbers and module state, and leaves no trace.

    `finish` then applies the side effects of the first call, once.
    """

    def __init__(
        self,
        closure: Closure,
        params: Params,
        findings: Findings | None = None,
        *,
        weigh: bool = False,
    ) -> None:
        self._closure, self.params, self.weigh = closure, params, weigh
        self.findings = findings or Findings()
        self.weight = 1.0  # of this rank's loss, if `weigh`
        self._device_types = {param.device.type for param in params.values()}
        self._autocast = {
            kind: torch.get_autocast_dtype(kind) for kind in filter(is_autocast, self._device_types)
        }
        self._modules = ModuleState(self.findings.writers)
        self._before: RandomState | None = None
        self._after: RandomState | None = None
        self.calls = 0
        self.constants: Constants | None = None  # of the latest pass that measured slopes
        self.lift_no_grad = False  # the closure lies wholly under `no_grad`, as MeZO's do
        self.needs_mode = False  # a trial must see every operator, even with the weights in place
        self._sum_backward = False  # the loss is the sum of what it calls `backward` on

    def run(self, make: Callable[[], _H], prefix: Prefix | None = None) -> tuple[Tensor, _H, Mode]:
        """The loss under a new handler. A pass that learns what it needed earlier is run again."""
        examinations = 0
        while True:
            mode = self._mode(handler := make(), prefix)
            mode.may_examine = examinations < _MOST_EXAMINATIONS
            skips = prefix is not None and prefix.safe and not prefix.recording
            try:
                loss = self._loss(mode)
            except (Exception, StopPass) as error:
                if not _must_repeat(mode, skipped=skips):
                    explain_unrouted(error)
                    raise
            if not _must_repeat(mode, skipped=skips):
                return loss, handler, mode
            examinations += mode.examined

    def differentiate(
        self,
        make: Callable[[], _H],
        is_constant: Callable[[Tensor, _H, Mode], bool],
        prefix: Prefix | None = None,
    ) -> tuple[Tensor, _H, Mode]:
        """`no_grad` means what it means to backprop, unless that leaves nothing to learn from."""
        found = self.run(make, prefix)
        if self.lift_no_grad and True in found[2].read_under:
            self.lift_no_grad = False
            found = self.run(make, prefix)
        if is_constant(*found) and not self.lift_no_grad and False in found[2].read_under:
            self.lift_no_grad = True
            found = self.run(make, prefix)
        if found[2].constants is not None:
            self.constants, self.needs_mode = found[2].constants, found[2].needed
        return found

    def _mode(self, handler: Handler, prefix: Prefix | None) -> Mode:
        constants, lift = None, handler.swaps and (self.lift_no_grad or not handler.follows)
        if handler.follows and not handler.surveys:
            constants = Constants()
        elif handler.swaps and not handler.follows and self.constants is not None:
            constants, lift = self.constants.rewound(), self.lift_no_grad
        if prefix is not None:
            prefix.begin()
        return Mode(
            handler, self.params, self.findings, self._modules, constants, prefix, lift_no_grad=lift
        )

    def _loss(self, mode: Mode) -> Tensor:
        result, parts = self._call(mode), mode.backward_losses
        with torch.enable_grad():
            loss = scalar_loss(mode.swap(result))
            if parts and (mode.handler.follows or self.constants is None):
                self._sum_backward = not is_marked(result) and _adds_up(parts, loss)
            return scalar_loss(sum(parts)) if parts and self._sum_backward else loss

    def _call(self, mode: Mode) -> Any:
        first, whole = self._after is None, False
        mode.counts = [] if first and self.weigh else None
        self.calls += 1
        with TURN, ExitStack() as stack:
            routers = partial(call_module, mode), partial(call_function, mode)
            stack.enter_context(patched(*routers))
            # Between passes the generators are other threads' again.
            stack.callback((outside := RandomState(self._device_types)).restore)
            self._before = self._before or outside
            self._before.restore()
            stack.callback(lambda: self._modules.restore(record=whole))
            # Autocast's cache would serve a pass the weights of an earlier one.
            torch.clear_autocast_cache()
            stack.callback(torch.clear_autocast_cache)
            stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
            torch.set_autocast_cache_enabled(False)
            for kind, dtype in self._autocast.items():
                stack.enter_context(torch.autocast(kind, dtype))
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            with torch.set_grad_enabled(mode.handler.swaps), mode:
                result, count = split_weight(self._closure())
            whole = not mode.stale
            if first and whole:
                self._after = RandomState(self._device_types)
                self.weight = count if count is not None else sum(mode.counts or [1.0])
        return result

    def finish(self, *, modules: bool = True) -> None:
        if self._before is not None and self._after is not None:
            with TURN:
                self._after.restore_changes(self._before)
        if modules:
            self._modules.finish()


def _must_repeat(mode: Mode, *, skipped: bool) -> bool:
    """Also if the pass read the result of a block that it `skipped`."""
    return mode.stale or (skipped and mode.prefix is not None and not mode.prefix.safe)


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
