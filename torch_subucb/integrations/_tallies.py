"""What a trainer writes to itself as it computes a loss must count once, however often it does."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import is_
from typing import Any

from torch import Tensor

from .._oracle.duals import plain

_DEEPEST = 4
_LONGEST = 1000  # items; a longer container is taken for data, whose items do not change
_LARGEST = 1024  # elements of a tensor that may be a counter
Contents = list[tuple[Any, Any]]  # containers, each with a copy


def _contents(containers: Any, depth: int = _DEEPEST) -> Contents:
    found = []
    for own in (x for x in containers if depth and isinstance(x, dict | list | deque | set)):
        found.append((own, dict(own) if isinstance(own, dict) else list(own)))
        if isinstance(own, dict):
            own = [value for key, value in own.items() if not str(key).endswith("dataset")]
        found += _contents(own, depth - 1) if len(own) <= _LONGEST else []
    return found


def _refill(contents: Contents, change: Callable[[Tensor], Tensor] = lambda x: x) -> None:
    """A container that would not change is left alone, since other threads may be reading it."""
    for container, items in contents:
        values = [change(x) if type(x) is Tensor else x for x in _values(items)]
        if len(container) == len(values) and all(map(is_, _values(container), values)):
            continue
        if isinstance(container, dict):
            for key, value in zip(items, values, strict=True):
                container[key] = value
            for key in container.keys() - items.keys():
                del container[key]
        else:
            container.clear()
            (container.update if isinstance(container, set) else container.extend)(values)


def _values(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


class Tallies:
    """Of one step, in the attributes of `owners`. Each call starts from those that it found."""

    def __init__(self, *owners: object) -> None:
        self._roots = list(map(vars, owners))
        self._before, self._after = _contents(self._roots), Contents()
        self._lent: dict[int, tuple[Tensor, Tensor]] = {}  # the first call's copies, and originals
        self.repeats = False  # whether a call is running that is not the first

    @contextmanager
    def call(self) -> Iterator[None]:
        lent = {}

        def lend(x: Tensor) -> Tensor:
            if x.requires_grad or x.numel() > _LARGEST:
                return x
            copy = x.clone()
            lent[id(copy)] = copy, x
            return copy

        self.repeats = bool(self._after)
        try:
            _refill(self._before, lend)
            yield
            if not self.repeats:
                self._after, self._lent = _contents(self._roots), lent
        finally:
            self.repeats = False
            _refill(self._before)

    def finish(self) -> None:
        """Apply the first call's changes."""
        old = {id(x) for _, own in self._before for x in _values(own)}

        def settle(x: Tensor) -> Tensor:
            if id(x) not in self._lent:
                return x if id(x) in old else plain(x)
            original = self._lent[id(x)][1]
            return original if original.is_inference() else original.copy_(plain(x))

        _refill(self._after, settle)
