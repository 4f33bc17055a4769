"""What a user says of the closure, in place of what a survey would guess."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from torch import nn

from .._oracle.names import Frame

Selector = nn.Module | str  # a module, or a pattern for the end of its name
Selectors = Selector | Iterable[Selector] | None


@dataclass(frozen=True)
class Overrides:
    output: tuple[Selector, ...] | None = None
    layers: tuple[Selector, ...] | None = None
    skip_prefix: bool = True
    memory: int | None = None


def checked_selectors(name: str, given: Selectors) -> tuple[Selector, ...] | None:
    if given is None:
        return None
    found = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(selector, Selector) for selector in found):
        raise TypeError(f"{name} takes modules or their names, not {given!r}.")
    return found


def selects(selector: Selector, frames: Sequence[Frame]) -> bool:
    """Whether it names one of the modules that were running."""
    if isinstance(selector, nn.Module):
        return any(frame.module is selector for frame in frames)
    return any(fnmatchcase(f".{frame.name}", f"*.{selector}") for frame in frames)


def label(selector: Selector) -> str:
    return repr(selector) if isinstance(selector, str) else f"a {type(selector).__name__}"
