"""What modules write to themselves in a pass: running statistics, RoPE tables, caches, counters.

Every pass starts from the state that the step found. The first pass's changes are applied once,
when the step ends.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain, compress, filterfalse, islice
from operator import is_
from typing import Any
from weakref import WeakSet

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
from ..duals import is_packed, plain

_STOCK = frozenset(vars(nn.Module()))
# Elements, by training mode. A larger tensor is taken for a frozen weight until it is written to.
_LARGEST_COPY = {True: 2**20, False: 2**16}
_PLAIN = Tensor | dict | list | tuple | bool | int | float | str | None


@dataclass
class _Copy:
    module: nn.Module
    holder: dict[str, Any]
    name: str
    original: Tensor
    copy: Tensor


def _values(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _refill(container: Any, contents: Any) -> None:
    if isinstance(container, dict):  # other threads must never find a module empty
        container.update(contents)
        for key in container.keys() - contents.keys():
            del container[key]
    else:
        container[:] = contents


def _unwrapped(tensor: Tensor) -> Tensor:
    ours = debug_unwrap(tensor) is not tensor or tensor.grad_fn is not None
    return plain(tensor) if ours else tensor


def _bare(contents: Any) -> Any:
    """With none of the pass's wrappers or graphs. What holds none stays the same object."""

    def bare(value: Any) -> Any:
        return tree_map_only(Tensor, _unwrapped, value) if type(value) in (tuple, Tensor) else value

    if isinstance(contents, dict):
        return {key: bare(value) for key, value in contents.items()}
    return list(map(bare, contents))


class _Snapshot:
    """What some modules' dicts and lists hold. Its own lists are flat, to be compared at once."""

    def __init__(self) -> None:
        self.modules: dict[nn.Module, int] = {}  # with the number of their containers
        self._containers: list[Any] = []
        self._sizes: list[int] = []
        self._keys: list[Any] = []
        self._values: list[Any] = []

    def add(self, module: nn.Module, containers: list[Any]) -> None:
        self.modules[module] = len(containers)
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

    def by_module(self) -> dict[nn.Module, list[tuple[Any, Any]]]:
        """Its containers, each with what it held."""
        items = zip(self._keys, self._values, strict=True)
        pairs = (
            (x, dict(islice(items, n)) if isinstance(x, dict) else [v for _, v in islice(items, n)])
            for x, n in zip(self._containers, self._sizes, strict=True)
        )
        return {module: list(islice(pairs, count)) for module, count in self.modules.items()}


class ModuleState:
    """Of one step. Modules are met as they are called.

    All the tensors of the `writers` are copied, however large.
    """

    def __init__(self, writers: WeakSet[nn.Module]) -> None:
        self._writers, self._recorded = writers, False
        self._changes: list[tuple[Any, Any]] = []  # containers, and what they will hold
        self._writes: list[tuple[Tensor, Tensor]] = []  # likewise for tensors
        self._saved = _Snapshot()
        self._copies: list[_Copy] = []
        self.unlent: dict[int, tuple[nn.Module, Tensor, int]] = {}  # with their versions

    def enter(self, module: nn.Module) -> None:
        """Note what the module holds, and lend it copies of the tensors that it may write to."""
        if module in self._saved.modules:
            return
        attributes, buffers = vars(module), buffers_of(module)
        buffers = buffers if isinstance(buffers, dict) else {}  # TorchScript keeps its own
        containers, tensors = [attributes, buffers], []
        for name in filterfalse(_STOCK.__contains__, attributes):
            if (kind := type(value := attributes[name])) is dict or kind is list:
                containers.append(value)
            elif kind is Tensor:
                tensors.append(name)
        self._saved.add(module, containers)
        for name in tensors:
            self._lend(module, attributes, name)
        for name in buffers:
            self._lend(module, buffers, name)

    def _lend(self, module: nn.Module, holder: dict[str, Any], name: str) -> None:
        tensor = holder[name]
        if tensor is None or (self._recorded and not self._writes and module not in self._writers):
            return
        with without_modes():
            if is_packed(tensor) or tensor.requires_grad or tensor.is_meta:
                return
            small = tensor.numel() <= _LARGEST_COPY[module.training]
            weights = tensor.ndim > 1 and tensor.element_size() == 1
            if module in self._writers or (
                small and not weights and tensor.layout is torch.strided
            ):
                holder[name] = tensor.clone()
                self._copies.append(_Copy(module, holder, name, tensor, holder[name]))
            elif not (tensor.is_inference() or module in self._writers):
                self.unlent[id(tensor)] = module, tensor, version_of(tensor)

    def needs_copy(self, target: Any) -> bool:
        """Whether an operator is about to write to a tensor that it should have been lent."""
        if not isinstance(target, Tensor):
            return False
        base = base_of(target := debug_unwrap(target))
        if found := self.unlent.get(id(target if base is None else base)):
            self._writers.add(found[0])
        return bool(found)

    def restore(self, *, record: bool) -> None:
        """After a pass. With `record`, keep its changes for `finish`, if it is the first."""
        record = record and not self._recorded
        unseen = (owner for owner, x, version in self.unlent.values() if version_of(x) != version)
        self._writers.update(unseen)
        written = self._written() if record else []
        for lent in self._copies:
            if lent.holder.get(lent.name) is lent.copy:
                lent.holder[lent.name] = lent.original
        changes = []
        by_module = {} if self._saved.is_current() else self._saved.by_module()
        for module, saved in reversed(by_module.items()):
            changed = [
                (container, old, _bare(container))
                for container, old in saved
                if len(container) != len(old) or not all(map(is_, _values(container), _values(old)))
            ]
            converted = changed and self._has_converted(module, saved[0][1])
            if converted:
                _write([(x.original, plain(x.copy)) for x in self._copies if x.module is module])
            for container, old, new in changed:
                _refill(container, new if converted else old)
                changes.append((container, new))
        if record:  # a container that modules share was first seen as the pass left it
            self._recorded, self._changes, self._writes = True, changes[::-1], written
        writers = self._writes or any(module in self._saved.modules for module in self._writers)
        if changes or writers or not self._recorded:  # or else the next pass finds all as it was
            self._saved = _Snapshot()
        self._copies, self.unlent = [], {}

    def _has_converted(self, module: nn.Module, before: dict[str, Any]) -> bool:
        """Whether it has set a flag, and holds more than can be put back. It is then kept whole.

        Inference layers repack their weights on first use, and a flag stops them doing so twice.
        """
        own = {name: x for name, x in vars(module).items() if name not in _STOCK}
        if not any(type(x) is bool and x is not before.get(name) for name, x in own.items()):
            return False
        lent = {id(x.original) for x in self._copies}
        tensors = (*module.parameters(), *module.buffers(), *filter(torch.is_tensor, own.values()))
        return any(id(x) not in lent for x in tensors) or not all(
            isinstance(x, _PLAIN) for x in own.values()
        )

    def _written(self) -> list[tuple[Tensor, Tensor]]:
        """Some kernels write without counting it, so the values are compared: in one read."""
        pairs = [(lent.original, plain(lent.copy)) for lent in self._copies]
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
            tensor.resize_as_(values).copy_(values)
