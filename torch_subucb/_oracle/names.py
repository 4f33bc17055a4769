"""The names of the modules that a closure calls. An optimizer is given parameters, not a model."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from torch import nn


class Place(NamedTuple):
    name: str  # as `named_modules` of the outermost module has it
    is_block: bool  # whether a list holds it and others of its class, and it has modules of its own
    is_sharded: bool  # whether FSDP2 frees its weights between calls
    root: int  # the id of the outermost module


@dataclass(eq=False)
class Frame:
    """A module that is running, or the closure itself."""

    module: nn.Module | None = None
    name: str = "the closure"
    is_block: bool = False
    is_sharded: bool = False
    drops: set[str] = field(default_factory=set)  # the ways in which it may have dropped a tangent
    is_leaf: bool = True  # whether it has called no other


class Names(WeakKeyDictionary[nn.Module, Place]):
    def of(self, module: nn.Module) -> Place:
        """A module that no known one holds is taken for an outermost one."""
        if (place := self.get(module)) is None:
            self.update({x: place for x, place in _places(module).items() if x not in self})
        return place or self[module]

    def relearn(self, root: nn.Module) -> bool:
        """Whether that renames a module, as when the closure calls a part before the whole."""
        places = _places(root)
        renames = any(self.get(module, place) != place for module, place in places.items())
        self.update(places)
        return renames


def _places(root: nn.Module) -> dict[nn.Module, Place]:
    modules, places = dict(root.named_modules()), {}
    lists = (x for x in modules.values() if isinstance(x, nn.ModuleList | nn.Sequential))
    kinds = Counter((parent, type(x)) for parent in lists for x in parent.children())
    for name, module in modules.items():
        repeated = bool(name) and kinds[modules[name.rpartition(".")[0]], type(module)] > 1
        is_block = repeated and any(True for _ in module.children())
        is_sharded = hasattr(type(module), "reshard")
        places[module] = Place(name or type(root).__name__, is_block, is_sharded, id(root))
    return places
