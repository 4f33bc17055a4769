"""Which blocks train. Both minibatch rules leave the early ones alone."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from torch import nn

from .._constants import STEP
from .._directions.batch import Params
from .._oracle.names import Place


@dataclass
class Blocks:
    """The outermost blocks that ran, in that order."""

    names: list[str] = field(default_factory=list)
    reads: dict[str, set[int]] = field(default_factory=dict)  # by any block: its tensors' ids
    _stacks: dict[int, list[set[int]]] = field(default_factory=dict)  # by model: their parameters
    _seen: set[nn.Module] = field(default_factory=set)

    def add(self, block: nn.Module, place: Place, params: Params) -> None:
        owned = set(map(id, block.parameters()))
        self.reads.setdefault(place.name, set()).update(owned)
        if block not in self._seen:
            self._seen.update(block.modules())
            self.names.append(place.name)
            stack = self._stacks.setdefault(place.root, [])
            stack.append({index for index, param in params.items() if id(param) in owned})

    def split(self, used: Collection[int]) -> tuple[set[int], set[int]]:
        """The early blocks' parameters, and the late ones', which end at the last `used`."""
        early, late = set[int](), set[int]()
        for stack in self._stacks.values():
            end = max((n + 1 for n, ids in enumerate(stack) if not ids.isdisjoint(used)), default=0)
            first = max(end - max(math.ceil(STEP.late * len(stack)), STEP.fewest_blocks), 0)
            early.update(*stack[:first])
            late.update(*stack[first:])
        return early - late, late
