"""Evaluate a closure several times as though it were the first."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._directions.batch import Params
from ..classifier import Classifier
from ..duals import is_autocast
from ..errors import Resurvey, explain_unrouted
from ..findings import Findings
from ..mode import Mode
from ..passes.base import Pass, Scene
from ..rules import call_function, call_module
from .constants import Constants, is_marked
from .generators import RandomState
from .interrupts import deliver
from .patches import TURN, patched
from .prefix import Prefix
from .snapshot import Snapshot
from .weighing import split_weight

_P = TypeVar("_P", bound=Pass)
Closure = Callable[[], Any]


@dataclass
class OwnedClosure:
    """One that writes to the attributes of its `owners`, as a trainer does with its tallies."""

    closure: Closure
    owners: tuple[object, ...]

    def __call__(self) -> Any:
        return self.closure()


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
        look: bool = False,
    ) -> None:
        self._closure, self.params, self.weigh = closure, params, weigh
        self.findings = findings or Findings()
        self.weight = 1.0  # of this rank's loss, if `weigh`
        self.device_types = {param.device.type for param in params.values()}
        self._autocast = {
            kind: torch.get_autocast_dtype(kind) for kind in filter(is_autocast, self.device_types)
        }
        self._snapshot = Snapshot(self.findings.writers, look=look)
        self._before: RandomState | None = None
        self._after: RandomState | None = None
        self.calls = 0
        self.constants: Constants | None = None  # of the latest pass that measured slopes
        self.lift_no_grad = False  # the closure lies wholly under `no_grad`, as MeZO's do
        self.needs_mode = False  # a trial must see every operator, even with the weights in place
        self._sum_backward = False  # the loss is the sum of what it calls `backward` on

    def survey(self) -> Classifier:
        """Begin the findings that replace the present ones."""
        classifier = Classifier(self.findings)
        self.findings = classifier.findings
        return classifier

    def run(
        self,
        make: Callable[[Scene], _P],
        prefix: Prefix | None = None,
        classifier: Classifier | None = None,
    ) -> tuple[Tensor, _P]:
        """The loss in a new pass. If that meets something new, it is repeated as a survey."""
        cause = None
        while True:
            state = self._snapshot, prefix, self.constants, self.lift_no_grad, self.needs_mode
            run = make(Scene(self.params, self.findings, classifier, *state))
            try:
                loss = self._loss(run)
            except Resurvey as asked:
                cause = cause if classifier else asked.__context__
            except Exception as error:
                if not run.is_void:
                    explain_unrouted(error)
                    raise
            if not run.is_void:
                break
            classifier = classifier or self.survey()
            classifier.next_pass()
        if isinstance(cause, RuntimeError) and classifier and not classifier.examinations:
            raise cause  # no kernel explains that error, so it was the closure's own
        return loss, run

    def differentiate(
        self, run: Callable[[], tuple[Tensor, _P]], is_constant: Callable[[Tensor, _P], bool]
    ) -> tuple[Tensor, _P]:
        """`no_grad` means what it means to backprop, unless that leaves nothing to learn from."""
        found = run()
        if self.lift_no_grad and True in found[1].read_under:
            self.lift_no_grad = False
            found = run()
        if is_constant(*found) and not self.lift_no_grad and False in found[1].read_under:
            self.lift_no_grad = True
            found = run()
        if found[1].constants is not None:
            self.constants, self.needs_mode = found[1].constants, found[1].needed
        return found

    def _loss(self, run: Pass) -> Tensor:
        result, parts = self._call(run), run.backward_losses
        with torch.enable_grad():
            loss = scalar_loss(run.swap(result))
            if parts and (run.follows or self.constants is None):
                self._sum_backward = not is_marked(result) and _adds_up(parts, loss)
            return scalar_loss(sum(parts)) if parts and self._sum_backward else loss

    def _call(self, run: Pass) -> Any:
        deliver()
        first, whole = self._after is None, False
        run.counts = [] if first and self.weigh else None
        self.calls += 1
        if run.scene.prefix is not None:
            run.scene.prefix.begin()
        with TURN, ExitStack() as stack:
            stack.enter_context(patched(partial(call_module, run), partial(call_function, run)))
            # Between passes the generators are other threads' again.
            stack.callback((outside := RandomState(self.device_types)).restore)
            self._before = self._before or outside
            self._before.restore()
            stack.callback(lambda: self._snapshot.restore(record=whole))
            for owner in getattr(self._closure, "owners", ()):
                self._snapshot.enter(owner)
            # Autocast's cache would serve a pass the weights of an earlier one.
            torch.clear_autocast_cache()
            stack.callback(torch.clear_autocast_cache)
            stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
            torch.set_autocast_cache_enabled(False)
            for kind, dtype in self._autocast.items():
                stack.enter_context(torch.autocast(kind, dtype))
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            run.mode = Mode(run)
            stack.callback(setattr, run, "mode", nullcontext())  # or it is a cycle
            with torch.set_grad_enabled(run.swaps), run.mode:
                result, count = split_weight(self._closure())
            whole = not run.is_void
            # A survey runs the fused kernels, which draw otherwise, and not every step has one.
            if whole and (first or (run.constants is not None and self.constants is None)):
                self._after = RandomState(self.device_types)
            if whole and first:
                self.weight = count if count is not None else sum(run.counts or [1.0])
        return result

    def finish(self, *, modules: bool = True) -> Findings:
        """It returns the findings for the next step."""
        if self._before is not None and self._after is not None:
            with TURN:
                self._after.restore_changes(self._before)
        if modules:
            self._snapshot.finish()
        return replace(self.findings, writers=frozenset(self._snapshot.writers))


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
