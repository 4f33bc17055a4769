"""The frozen prefix: the blocks before any layer that trains. They run once a step.

The survey names the blocks that read no parameter which moves. A step's first pass runs them as
plain inference, and keeps their results. Its later passes skip them, once a comparison of losses
has shown that the closure needs nothing else of them, such as hidden states or a router's loss.

A result that only the next block took is not kept. NaN stands for it, so no reader is misled.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any
from weakref import ref

import torch
from torch import Tensor
from torch.func import debug_unwrap

from ..._private import outside_transforms, tree_flatten, version_of
from ..duals import Args, Kwargs, in_own_vmap, is_constant, plain, tensors_in
from .constants import is_marked, mark
from .generators import RandomState

_FREE = 3  # tensors that the budget ignores, since a running block holds as many


@dataclass
class _Record:
    """One call of a block."""

    inputs: list[Tensor | bool]  # each to compare, or else whether an earlier block made it
    leaves: list[Any]  # of its result
    tree: Any
    random: RandomState


@dataclass
class _Handed:
    """A copy of a result that the closure was given."""

    copy: ref[Tensor]
    leaves: list[Any]
    slot: int


class Prefix:
    """The results of the frozen blocks in one step, if they fit in `free_bytes`."""

    def __init__(
        self, names: Collection[str], free_bytes: int, device_types: Collection[str]
    ) -> None:
        self._names, self._free_bytes, self._device_types = names, free_bytes, device_types
        self.recording, self.skips = True, False
        self.begin()

    def begin(self) -> None:
        """Before each pass."""
        if self.recording:
            self.records: dict[tuple[str, int], _Record] = {}
            self.fits = True
        self.skipped = False
        self._calls = Counter[str]()
        self._handed: dict[int, _Handed] = {}
        self._taken: list[_Handed] = []  # by the latest block
        self._equal: dict[tuple[int, int], tuple[Tensor, bool]] = {}

    def call(
        self, name: str, block: Callable[..., Any], args: Args, kwargs: Kwargs, moved: bool | None
    ) -> Any:
        """The block's result, or NotImplemented if it is no part of the prefix.

        `moved` says whether the pass has read a parameter that moves, so that inputs may change.
        It is None from the first hidden layer that trains to the model's output.
        """
        self._calls[name] += 1
        key, inputs = (name, self._calls[name]), tensors_in((args, kwargs))
        self._drop_unread()
        belongs = name in self._names and moved is not None
        belongs = belongs if self.recording else key in self.records
        if not belongs or in_own_vmap(inputs) or not all(map(is_constant, inputs)):
            return NotImplemented
        sources = list(map(self._source, inputs))
        if not self.recording and self._may_skip(record := self.records[key], inputs, sources):
            record.random.restore()
            self.skipped, leaves, tree = True, record.leaves, record.tree
        else:
            with outside_transforms(), torch.no_grad():
                result = block(*_bare(args), **{k: _bare(x) for k, x in kwargs.items()})
            leaves, tree = tree_flatten(result)
        if self.recording:
            pairs = zip(inputs, sources, strict=True)
            saved = [bool(made) if made or not moved else debug_unwrap(x) for x, made in pairs]
            self.records[key] = _Record(saved, leaves, tree, RandomState(self._device_types))
            self._taken = list(filter(None, sources))
        copies = self._hand_over(leaves, noted=self.recording or leaves is record.leaves)
        if any(map(is_marked, inputs)):
            mark(copies[:1])
        if self.recording:
            self._check_room()
        return tree.unflatten(copies)

    def _source(self, x: Tensor) -> _Handed | None:
        """If it is a recorded result that nothing has written to."""
        handed = self._handed.get(id(x))
        if handed is None or handed.copy() is not x:
            return None
        return handed if x.is_inference() or not version_of(debug_unwrap(x)) else None

    def _hand_over(self, leaves: list[Any], *, noted: bool) -> list[Any]:
        """Copies, which the closure may write to even under a transform."""
        copies = list(leaves)
        for slot, x in enumerate(leaves):
            if isinstance(x, Tensor):
                copies[slot] = copy = x.view_as(x) if _is_placeholder(x) else x.clone()
                if noted:
                    self._handed[id(copy)] = _Handed(ref(copy), leaves, slot)
        return copies

    def _drop_unread(self) -> None:
        """What the latest block took, and the closure has since let go of."""
        for handed in self._taken:
            x = handed.leaves[handed.slot] if handed.leaves else None
            if x is not None and handed.copy() is None and _is_dense_float(x):
                with outside_transforms():
                    handed.leaves[handed.slot] = x.new_full((), torch.nan).expand(x.shape)
        self._taken = []

    def _may_skip(self, record: _Record, inputs: list[Tensor], sources: list[Any]) -> bool:
        def same(new: Tensor, old: Tensor | bool, source: _Handed | None) -> bool:
            if isinstance(old, bool):
                return source is not None or not old
            if (key := (id(new), id(old))) not in self._equal:
                self._equal[key] = new, torch.equal(plain(new), old)  # it stalls a GPU
            return self._equal[key][1]

        ready = self.skips and len(inputs) == len(record.inputs)
        return ready and all(map(same, inputs, record.inputs, sources))

    def _check_room(self) -> None:
        held = (x for r in self.records.values() for x in tensors_in((r.leaves, r.inputs)))
        kept = [x for x in held if not _is_placeholder(x)]
        sizes = list({id(x): x.numel() * x.element_size() for x in kept}.values())
        if not self.fits or sum(sizes) - _FREE * max(sizes, default=0) > self._free_bytes:
            self.fits = False
            for record in self.records.values():
                record.leaves.clear()
                record.inputs.clear()


def _is_dense_float(x: Tensor) -> bool:
    return x.layout is torch.strided and not x.is_nested and x.is_floating_point()


def _is_placeholder(x: Tensor) -> bool:
    return _is_dense_float(x) and x.numel() > 1 and not any(x.stride())


def _bare(value: Any) -> Any:
    """Lists and dicts stay as they are, because a block may write to them."""
    if type(value) is tuple:
        return tuple(map(_bare, value))
    return debug_unwrap(value) if isinstance(value, Tensor) else value
