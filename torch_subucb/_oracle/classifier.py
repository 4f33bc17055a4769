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
from .findings import CallTraits, Findings, Suspect
from .kernels.affine import EXACT
from .kernels.examine import examine
from .kernels.opaque import Opaque
from .names import Frame, Names

Judge = Callable[[Opaque, list[bool]], CallTraits]  # given which operands need tangents
_MOST_CALLS = 2**16  # a kernel's signature may hold a number that changes with the batch
_MOST_EXAMINATIONS = 4  # passes in a row; a closure may make new modules on every call
_BASIC = Tensor | int | float | str | torch.dtype | torch.device | None


class Classifier:
    """It adds to a copy of the `earlier` findings, which stay as they are."""

    def __init__(self, earlier: Findings) -> None:
        self._calls = dict(earlier.calls if len(earlier.calls) < _MOST_CALLS else {})
        self._suspects = dict(earlier.suspects)
        self.findings = replace(
            earlier,
            calls=MappingProxyType(self._calls),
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

    def classify(self, key: Any, call: Opaque, moving: list[bool], judge: Judge) -> CallTraits:
        self._calls[key] = replace(judge(call, moving), key=key)
        return self._calls[key]

    def revise(self, traits: CallTraits, **changes: Any) -> None:
        self._calls[traits.key] = replace(traits, **changes)

    def classify_module(self, frame: Frame, call: Opaque) -> CallTraits | None:
        """None unless the module proves opaque."""
        module = frame.module
        assert module is not None
        drops = self.findings.suspect(module).drops | frame.drops
        suspect = Suspect(drops, frame.is_leaf)
        judge = partial(self.judge_module, suspect)
        traits = self.classify(call.key(module), call, call.moving, judge)
        if (opaque := is_opaque(call, traits)) and self.examinations >= _MOST_EXAMINATIONS:
            raise ForwardModeError(f"Make the `{call.kind}` once, outside the closure.")
        self._suspects[ref(module)] = suspect._replace(opaque=opaque)
        others = self._suspects.get(type(module), Suspect())
        self._suspects[type(module)] = Suspect(others.drops | drops, opaque=others.opaque or opaque)
        return traits if opaque else None

    def judge_module(self, suspect: Suspect, call: Opaque, moving: list[bool]) -> CallTraits:
        """Only a module that leaves torch, or a frozen one that rounds, can be differenced."""
        drops, (args, kwargs, params) = suspect.drops, call.arguments[0]
        trains = any(x.ndim > 1 for x in params.values())
        smooth = suspect.is_leaf and ("exports" in drops or ("rounds" in drops and not trains))
        is_pure = all(isinstance(x, _BASIC) for x in call.leaves)  # a cache is not
        simple = is_pure and len(tensors_in((args, kwargs))) == 1
        if not (smooth or (simple and (suspect.is_leaf or not trains))):
            return CallTraits(moving=moving)
        self.examined = self.examinations < _MOST_EXAMINATIONS
        may_trace = drops <= {"detaches", "exports"}
        traits = examine(call, moving, only_affine=not smooth, may_trace=may_trace)
        affine = traits.affine
        if drops == {"detaches"} and affine and not (affine.mixes and affine.error <= 8 * EXACT):
            affine = None  # a user's own stop-gradient
        if traits.traceable and (may_trace or not (affine and affine.covers(call.moving))):
            return CallTraits(moving=moving)
        return CallTraits(affine, traits.width if smooth else None, drops=drops, moving=moving)


def is_kernel(call: Opaque, traits: CallTraits) -> bool:
    return traits.affine is not None and traits.affine.covers(call.moving)


def is_opaque(call: Opaque, traits: CallTraits) -> bool:
    return is_kernel(call, traits) or traits.width is not None or traits.rule is not None
