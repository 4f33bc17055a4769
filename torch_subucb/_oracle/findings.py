"""What surveys have shown of a closure's code."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import ref

from torch import nn

from .kernels.affine import Affine
from .names import Names


@dataclass(frozen=True)
class CallTraits:
    """What is known of a call that torch cannot differentiate, and of all calls like it."""

    affine: Affine | None = None
    width: float | None = None  # at which differences settle; None if they never do
    traceable: bool = False  # whether its own operators give the right tangent
    backward: bool | None = None  # whether its `backward` is true; None if it has none
    rule: Callable[..., Any] | None = None  # a user's
    hidden: bool = False  # whether a layer was seen to follow it
    drops: frozenset[str] = frozenset()  # for a module: why it was examined
    moving: Sequence[bool] = ()  # the operands that it was examined for
    key: Any = None  # its place among the findings


class Suspect(NamedTuple):
    """A module whose own code may drop a tangent."""

    drops: frozenset[str] = frozenset()  # in which ways
    is_leaf: bool = True
    opaque: bool = False  # whether it does, so that its `forward` runs as one call


@dataclass(frozen=True)
class Findings:
    """One optimizer owns them, and each survey replaces them. They keep no module alive."""

    calls: Mapping[Any, CallTraits] = field(default_factory=dict)  # by callee and signature
    suspects: Mapping[ref[nn.Module] | type, Suspect] = field(default_factory=dict)
    writers: frozenset[ref[nn.Module]] = frozenset()  # to a large tensor of their own
    skips: Mapping[int, bool] = field(default_factory=dict)  # whether it is safe, by `Pass.outside`
    names: Names = field(default_factory=Names)
    surveyed: bool = False  # only a plain survey notices code that torch does not see at all

    def suspect(self, module: nn.Module) -> Suspect:
        return self.suspects.get(ref(module), _UNSUSPECTED)

    def clears(self, module: nn.Module, drops: set[str]) -> bool:
        """Whether others of its class dropped tangents in these ways, and none proved opaque."""
        others = self.suspects.get(type(module), _UNSUSPECTED)
        return drops <= others.drops and not others.opaque


_UNSUSPECTED = Suspect()
