"""Run the frozen prefix once a step. It is the blocks that follow nothing that trains.

A step's first pass keeps their results, and its later passes skip them. A result that only went on
to the next block is not kept. NaN stands for it, so that no other reader is misled.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, MutableMapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._private import tree_map_only
from .effects import RandomState
from .hooks import Hooks, first_tensor, with_first


class Prefix:
    def __init__(self, blocks: Sequence[nn.Module], device_types: set[str]) -> None:
        self._blocks, self._device_types = blocks, device_types
        self._records = defaultdict[nn.Module, list[list[Any]]](list)  # as `_record` makes them
        self._latest: list[Any] = [None]
        self._given: Tensor | None = None  # the latest result's first tensor, as the closure has it

    def record(self, hooks: Hooks) -> None:
        for block in self._blocks:
            hooks.around(block, partial(self._record, block))

    def _record(self, block: nn.Module, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        x = first_tensor(args)
        if x is not None and x is self._given:
            self._latest[0] = with_first(self._latest[0], [_placeholder])
        result = call(*args, **kwargs)
        generators = RandomState(self._device_types) if block.training else None
        self._latest = [result, generators, [dict(shared) for shared in _mappings(args, kwargs)]]
        self._records[block].append(self._latest)
        result = _copied(result)  # the closure may write to it
        self._given = first_tensor(result)
        return result

    def skip(self, hooks: Hooks) -> None:
        self._given = None
        for block, records in self._records.items():
            hooks.around(block, partial(_skipped, iter(records)))


def _skipped(records: Iterator[list[Any]], call: Any, /, *args: Any, **kwargs: Any) -> Any:
    record = next(records, None)
    if record is None:
        return call(*args, **kwargs)
    result, generators, contents = record
    for shared, items in zip(_mappings(args, kwargs), contents, strict=False):
        shared.update(items)
    if generators is not None:
        generators.restore()
    return _copied(result)


def _mappings(args: Any, kwargs: Any) -> list[Any]:
    """A block may leave tensors in these for later ones, as Gemma 4 does its keys and values."""
    return [x for x in (*args, *kwargs.values()) if isinstance(x, MutableMapping)]


def _copied(result: Any) -> Any:
    first = first_tensor(result)
    if first is None:
        return tree_map_only(Tensor, Tensor.clone, result)
    return with_first(result, [Tensor.clone]) if any(first.stride()) else result


def _placeholder(x: Tensor) -> Tensor:
    return x.new_full((), torch.nan).expand_as(x)
