"""What objects write to themselves in a pass: running statistics, RoPE tables, caches, counters.

Every pass starts from the state that the step found. The first pass's changes are applied once,
when the step ends. It serves the modules that run, and any trainer that the closure belongs to.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, compress, islice
from operator import is_
from typing import Any
from weakref import ref

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from ..._private import (
    base_of,
    buffers_of,
    tree_map_only,
    version_of,
    without_modes,
    without_transforms,
)
from ..duals import SCALARS, is_packed, plain, tensors_in

_STOCK = frozenset(vars(nn.Module()))
# Elements, by training mode. A larger tensor is taken for a frozen weight until it is written to.
_LARGEST_COPY = {True: 2**20, False: 2**16}
_DEEPEST = 3  # containers within one another, in an attribute
_LONGEST = 1000  # items; a longer container is taken for data, whose items do not change
_CONTAINERS = (dict, list, deque, set)
_PLAIN = Tensor | dict | list | tuple | bool | int | float | str | None


@dataclass
class _Loan:
    """A copy that stands in a container during a pass."""

    owner: Any
    holder: Any
    key: Any
    original: Tensor
    copy: Tensor


_is_tensor: Any = cache(lambda kind: issubclass(kind, Tensor))  # `isinstance` is slow to refuse


def _values(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _items(container: Any) -> Iterable[tuple[Any, Any]]:
    return container.items() if isinstance(container, dict) else enumerate(container)


def _holds(container: Any, contents: Any) -> bool:
    return len(container) == len(contents) and all(map(is_, _values(container), _values(contents)))


def _nested(values: Iterable[Any], depth: int = _DEEPEST) -> Iterator[Any]:
    for value in values:
        if isinstance(value, _CONTAINERS):
            yield value
            if 0 < len(value) <= _LONGEST and depth > 1:
                yield from _nested(_values(value), depth - 1)


def _refill(container: Any, contents: Any) -> None:
    if isinstance(container, dict):  # other threads must never find a module empty
        for key, value in contents.items():
            container[key] = value
        for key in container.keys() - contents.keys():
            del container[key]
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(contents)


def _unwrapped(tensor: Tensor) -> Tensor:
    ours = debug_unwrap(tensor) is not tensor or tensor.grad_fn is not None
    return plain(tensor) if ours else tensor


def _bare(container: Any) -> Any:
    """Its contents, with none of the pass's wrappers or graphs."""

    def bare(value: Any) -> Any:
        return tree_map_only(Tensor, _unwrapped, value) if type(value) in (tuple, Tensor) else value

    if isinstance(container, dict):
        return {key: bare(value) for key, value in container.items()}
    return list(map(bare, container))


class _Contents:
    """What some objects' containers hold. Its own lists are flat, to be compared at once."""

    def __init__(self) -> None:
        self.owners: dict[int, tuple[Any, int]] = {}  # by id, with the number of their containers
        self._containers: list[Any] = []
        self._sizes: list[int] = []
        self._keys: list[Any] = []
        self._values: list[Any] = []

    def add(self, owner: Any, containers: list[Any]) -> None:
        self.owners[id(owner)] = owner, len(containers)
        self._containers += containers
        self._sizes += map(len, containers)
        for container in filter(None, containers):
            self._keys += container
            self._values += _values(container)

    def is_current(self) -> bool:
        values = chain.from_iterable(map(_values, filter(None, self._containers)))
        return list(map(len, self._containers)) == self._sizes and all(
            map(is_, values, self._values)
        )

    def by_owner(self) -> list[tuple[Any, list[tuple[Any, Any]]]]:
        """Its containers, each with what it held."""
        items = zip(self._keys, self._values, strict=True)
        pairs = (
            (x, dict(islice(items, n)) if isinstance(x, dict) else [v for _, v in islice(items, n)])
            for x, n in zip(self._containers, self._sizes, strict=True)
        )
        return [(owner, list(islice(pairs, count))) for owner, count in self.owners.values()]


class Snapshot:
    """Of one step. Modules are met as they are called.

    All the tensors of the `writers` are copied, however large. So are small weights if it is only
    to `look`, so that a module which sets its own from the first batch is put back too.
    """

    def __init__(self, writers: Iterable[ref[nn.Module]], *, look: bool) -> None:
        self.writers, self._recorded = set(writers), False
        self._changes: list[tuple[Any, Any]] = []  # containers, and what they will hold
        self._writes: list[tuple[Tensor, Tensor]] = []  # likewise for tensors
        self._saved = _Contents()
        self._look, self._weights = look, list[tuple[Tensor, Tensor]]()
        self._loans: list[_Loan] = []
        self.unlent: dict[int, tuple[nn.Module, Tensor, int]] = {}  # with their versions

    def enter(self, owner: Any) -> None:
        """Note what it holds, and lend it copies of the tensors that it may write to."""
        if id(owner) in self._saved.owners:
            return
        attributes = vars(owner)
        custom = {x: attributes[x] for x in attributes.keys() - _STOCK}
        kinds = set(map(type, custom.values()))
        others = [] if kinds <= SCALARS else list(_nested(custom.values()))
        if isinstance(owner, nn.Module) and isinstance(buffers := buffers_of(owner), dict):
            others.append(buffers)  # TorchScript keeps its own
        self._saved.add(owner, [attributes, *others])
        if self._look and isinstance(owner, nn.Module):
            with without_modes(), without_transforms():
                dense = (x for x in owner.parameters(recurse=False) if not is_packed(x))
                small = (x for x in dense if x.numel() <= _LARGEST_COPY[False] and not x.is_meta)
                self._weights += [(x, x.detach().clone()) for x in small]
        if self._recorded and not (self._writes or self.writers):
            return
        for name in custom if Tensor in kinds else ():
            if type(custom[name]) is Tensor:
                self._lend(owner, attributes, name)
        for holder in filter(None, others):
            if len(holder) <= _LONGEST and not isinstance(holder, set):
                for key in [key for key, x in _items(holder) if _is_tensor(type(x))]:
                    self._lend(owner, holder, key)

    def _lend(self, owner: Any, holder: Any, key: Any) -> None:
        tensor, is_module = holder[key], isinstance(owner, nn.Module)
        with without_modes():
            is_weight = isinstance(tensor, nn.Parameter) or is_packed(tensor)
            if is_weight or tensor.requires_grad or tensor.is_meta:
                return
            small = tensor.numel() <= _LARGEST_COPY[is_module and owner.training]
            small &= tensor.layout is torch.strided and (tensor.ndim < 2 or tensor.itemsize > 1)
            if small or (is_module and ref(owner) in self.writers):
                holder[key] = tensor.clone()
                self._loans.append(_Loan(owner, holder, key, tensor, holder[key]))
            elif is_module and not tensor.is_inference():
                self.unlent[id(tensor)] = owner, tensor, version_of(tensor)

    def lacks(self, target: Any) -> bool:
        """Whether an operator is about to write to a tensor that it should have been lent."""
        if not isinstance(target, Tensor):
            return False
        base = base_of(target := debug_unwrap(target))
        if found := self.unlent.get(id(target if base is None else base)):
            self.writers.add(ref(found[0]))
        return bool(found)

    def restore(self, *, record: bool) -> None:
        """After a pass. With `record`, keep its changes for `finish`, if it is the first."""
        record = record and not self._recorded
        unseen = (owner for owner, x, version in self.unlent.values() if version_of(x) != version)
        self.writers.update(map(ref, unseen))
        written = self._written() if record else []
        for loan in reversed(self._loans):
            for key in [key for key, x in _items(loan.holder) if x is loan.copy]:
                loan.holder[key] = loan.original
        changes = []
        for owner, saved in [] if self._saved.is_current() else self._saved.by_owner()[::-1]:
            changed = [(x, old, _bare(x)) for x, old in saved if not _holds(x, old)]
            converted = changed and self._has_converted(owner, saved[0][1])
            if changed and not converted and isinstance(owner, nn.Module):
                owned = set(map(id, owner.parameters()))
                _write([pair for pair in self._weights if id(pair[0]) in owned])
            if converted:
                _write([(x.original, plain(x.copy)) for x in self._loans if x.owner is owner])
            for container, old, new in changed:
                before = set(map(id, _values(old)))
                for fresh in list(_nested(x for x in _values(new) if id(x) not in before)):
                    _refill(fresh, _bare(fresh))
                _refill(container, new if converted else old)
                changes.append((container, new))
        if record:  # a container that modules share was first seen as the pass left it
            self._recorded, self._changes, self._writes = True, changes[::-1], written
        if changes or self._writes or self.writers or not self._recorded:
            self._saved = _Contents()  # or else the next pass finds all as it was
        self._loans, self.unlent = [], {}

    def _has_converted(self, owner: Any, before: dict[str, Any]) -> bool:
        """Whether it has set a flag, and holds more than can be put back. It is then kept whole.

        Inference layers repack their weights on first use, and a flag stops them doing so twice.
        """
        attributes = {name: x for name, x in vars(owner).items() if name not in _STOCK}
        flags = (type(x) is bool and x is not before.get(name) for name, x in attributes.items())
        if not (isinstance(owner, nn.Module) and any(flags)):
            return False
        lent = {id(x.original) for x in self._loans} | {id(x) for x, _ in self._weights}
        tensors = (*owner.parameters(), *owner.buffers(), *tensors_in(attributes.values()))
        return any(id(x) not in lent for x in tensors) or not all(
            isinstance(x, _PLAIN) for x in attributes.values()
        )

    def _written(self) -> list[tuple[Tensor, Tensor]]:
        """Some kernels write without counting it, so the values are compared: in one read."""
        pairs = [(loan.original, plain(loan.copy)) for loan in self._loans]
        with without_transforms():
            flags = [
                (old != new).any() | bool(version_of(new))
                if old.shape == new.shape
                else old.new_ones((), dtype=torch.bool)
                for old, new in pairs
            ]
            found = torch.stack([x.to(flags[0].device) for x in flags]).tolist() if flags else []
        return list(compress(pairs, found))

    def finish(self) -> None:
        for container, contents in self._changes:
            _refill(container, contents)
        _write(self._writes)


def _write(pairs: list[tuple[Tensor, Tensor]]) -> None:
    for tensor, values in pairs:
        with without_transforms(), torch.inference_mode(tensor.is_inference()), torch.no_grad():
            (tensor if tensor.shape == values.shape else tensor.resize_as_(values)).copy_(values)
