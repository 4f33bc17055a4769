"""What running a closure has shown about its code."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from torch import nn

from .kernels.examine import Verdict
from .names import Frame

Verdicts = dict[Any, Verdict]  # by what is called, and the call's signature


@dataclass
class Findings:
    """One optimizer owns them. A step adds to a copy, so a step that fails leaves no trace."""

    surveyed: bool = False  # only a survey notices code that torch does not see at all
    verdicts: Verdicts = field(default_factory=dict)  # on operators and autograd functions
    # Modules that were examined, by the ways in which they may drop a tangent.
    suspected: WeakKeyDictionary[nn.Module, frozenset[str]] = field(
        default_factory=WeakKeyDictionary
    )
    # Those of them whose `forward` runs as one call.
    opaque: WeakKeyDictionary[nn.Module, tuple[Frame, Verdicts]] = field(
        default_factory=WeakKeyDictionary
    )
    writers: WeakSet[nn.Module] = field(default_factory=WeakSet)  # to a large tensor of their own

    def copy(self) -> Findings:
        opaque = {module: (frame, dict(own)) for module, (frame, own) in self.opaque.items()}
        return Findings(
            self.surveyed,
            dict(self.verdicts),
            self.suspected.copy(),
            WeakKeyDictionary(opaque),
            self.writers.copy(),
        )
