"""The names of the modules that a closure calls. An optimizer is given parameters, not a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from torch import nn


@dataclass(eq=False)
class Frame:
    """A module that is running, or the closure itself."""

    module: nn.Module | None
    losses: set[str] = field(default_factory=set)  # the ways in which it may have lost a tangent
    is_leaf: bool = True  # whether it has called no other

    @property
    def name(self) -> str:
        return "the closure" if self.module is None else place_of(self.module).name

    @property
    def is_block(self) -> bool:
        return self.module is not None and place_of(self.module).is_block


class Place(NamedTuple):
    name: str  # as `named_modules` of the outermost module has it
    is_block: bool  # whether a list holds it and others of its class, and it has modules of its own
    root: int  # the id of the outermost module


_PLACES: WeakKeyDictionary[nn.Module, Place] = WeakKeyDictionary()


def learn_names(root: nn.Module) -> None:
    modules = dict(root.named_modules())
    for name, module in modules.items():
        parent = modules[name.rpartition(".")[0]]
        listed = isinstance(parent, nn.ModuleList | nn.Sequential) and parent is not module
        repeated = listed and sum(type(x) is type(module) for x in parent.children()) > 1
        is_block = repeated and any(True for _ in module.children())
        _PLACES[module] = Place(name or type(root).__name__, is_block, id(root))


def place_of(module: nn.Module) -> Place:
    try:
        return _PLACES[module]
    except KeyError:
        learn_names(module)
        return _PLACES[module]
