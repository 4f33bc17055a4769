"""Hold what a user says of the closure, in place of what a survey would find."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from torch import nn

from .graph import Unit
from .model import Model
from .structure import Reverse

Selector = nn.Module | str  # a module, or a pattern for the end of its name
Selectors = Selector | Iterable[Selector] | None


@dataclass(frozen=True)
class Options:
    output: tuple[Selector, ...] | None = None
    layers: tuple[Selector, ...] | None = None
    skip_prefix: bool = True
    memory: int | None = None
    reverse: Reverse = "sublayer"


def checked_selectors(name: str, given: Selectors) -> tuple[Selector, ...] | None:
    if given is None:
        return None
    found = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(selector, Selector) for selector in found):
        raise TypeError(f"{name} takes modules or their names, not {given!r}.")
    return found


def selected(
    selectors: Sequence[Selector], units: Iterable[Unit], model: Model, setting: str
) -> list[Unit]:
    """Return the units that lie in a module which one of `selectors` names."""
    units, found = list(units), set[Unit]()
    for selector in selectors:
        named = [selector] if isinstance(selector, nn.Module) else []
        if isinstance(selector, str):
            named = [
                x for x, name in model.names.items() if fnmatchcase(f".{name}", f"*.{selector}")
            ]
        inside = {inner for module in named for inner in module.modules()}
        inside |= {model.attentions[x] for x in inside if x in model.attentions}
        picked = {x for x in units if not inside.isdisjoint(x.call.module.modules())}
        if not picked:
            label = repr(selector) if isinstance(selector, str) else f"a {type(selector).__name__}"
            kind = "trainable linear" if setting == "layers" else "linear"
            raise ValueError(f"{setting} names {label}, but the loss reads no {kind} layer there.")
        found |= picked
    return [unit for unit in units if unit in found]
