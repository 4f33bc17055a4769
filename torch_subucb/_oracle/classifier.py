"""The one author of findings. Only a pass that surveys has one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any
from weakref import WeakSet, ref

import torch
from torch import Tensor, nn

from .duals import tensors_in
from .errors import ForwardModeError
from .findings import Findings, Suspect, Verdict
from .kernels.affine import EXACT
from .kernels.examine import examine
from .kernels.opaque import Opaque
from .names import Frame, Names

Judge = Callable[[Opaque, list[bool]], Verdict]  # given which operands need tangents
_MOST_VERDICTS = 2**16  # a kernel's signature may hold a number that changes with the batch
_MOST_EXAMINATIONS = 4  # passes in a row; a closure may make new modules on every call
_BASIC = Tensor | int | float | str | torch.dtype | torch.device | None


class Classifier:
    """It adds to a copy of the `earlier` findings, which stay as they are."""

    def __init__(self, earlier: Findings) -> None:
        self._verdicts = dict(earlier.verdicts if len(earlier.verdicts) < _MOST_VERDICTS else {})
        self._suspects = dict(earlier.suspects)
        self.findings = replace(
            earlier,
            verdicts=MappingProxyType(self._verdicts),
            suspects=MappingProxyType(self._suspects),
            names=Names(earlier.names),
        )
        self._roots = WeakSet[nn.Module]()
        self.examined = False  # whether this pass has run or renamed a module, which makes it void
        self.examinations = 0  # such passes so far

    def next_pass(self) -> None:
        self.examinations, self.examined = self.examinations + self.examined, False

    def learn_names(self, root: nn.Module) -> None:
        """It may have gained modules since the last survey."""
        names = self.findings.names
        if root not in self._roots and names.of(root).root == id(root) and names.relearn(root):
            self.examined = self.examinations < _MOST_EXAMINATIONS
        self._roots.add(root)

    def classify(self, key: Any, call: Opaque, moving: list[bool], judge: Judge) -> Verdict:
        self._verdicts[key] = replace(judge(call, moving), key=key)
        return self._verdicts[key]

    def revise(self, verdict: Verdict, **changes: Any) -> None:
        self._verdicts[verdict.key] = replace(verdict, **changes)

    def classify_module(self, frame: Frame, call: Opaque) -> Verdict | None:
        """None unless the module proves opaque."""
        module = frame.module
        assert module is not None
        losses = self.findings.suspect(module).losses | frame.losses
        suspect = Suspect(losses, frame.is_leaf)
        judge = partial(self.judge_module, suspect)
        verdict = self.classify(call.key(module), call, call.moving, judge)
        if (opaque := is_opaque(call, verdict)) and self.examinations >= _MOST_EXAMINATIONS:
            raise ForwardModeError(f"Make the `{call.kind}` once, outside the closure.")
        self._suspects[ref(module)] = suspect._replace(opaque=opaque)
        others = self._suspects.get(type(module), Suspect())
        self._suspects[type(module)] = Suspect(
            others.losses | losses, opaque=others.opaque or opaque
        )
        return verdict if opaque else None

    def judge_module(self, suspect: Suspect, call: Opaque, moving: list[bool]) -> Verdict:
        """Only a module that leaves torch, or a frozen one that rounds, can be differenced."""
        losses, (args, kwargs, params) = suspect.losses, call.arguments[0]
        trains = any(x.ndim > 1 for x in params.values())
        smooth = suspect.is_leaf and ("exports" in losses or ("rounds" in losses and not trains))
        is_pure = all(isinstance(x, _BASIC) for x in call.leaves)  # a cache is not
        simple = is_pure and len(tensors_in((args, kwargs))) == 1
        if not (smooth or (simple and (suspect.is_leaf or not trains))):
            return Verdict(moving=moving)
        self.examined = self.examinations < _MOST_EXAMINATIONS
        may_trace = losses <= {"detaches", "exports"}
        verdict = examine(call, moving, only_affine=not smooth, may_trace=may_trace)
        affine = verdict.affine
        if losses == {"detaches"} and affine and not (affine.mixes and affine.error <= 8 * EXACT):
            affine = None  # a user's own stop-gradient
        if verdict.traceable and (may_trace or not (affine and affine.covers(call.moving))):
            return Verdict(moving=moving)
        return Verdict(affine, verdict.width if smooth else None, losses=losses, moving=moving)


def is_kernel(call: Opaque, verdict: Verdict) -> bool:
    return verdict.affine is not None and verdict.affine.covers(call.moving)


def is_opaque(call: Opaque, verdict: Verdict) -> bool:
    return is_kernel(call, verdict) or verdict.width is not None or verdict.rule is not None
