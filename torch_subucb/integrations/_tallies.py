"""What a trainer writes to itself as it computes a loss must count once, however often it does."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
        if len(own) <= _LONGEST:
            found += _contents(own.values() if isinstance(own, dict) else own, depth - 1)
    return found


def _refill(contents: Contents, change: Callable[[Tensor], Tensor] = lambda x: x) -> None:
    def changed(value: Any) -> Any:
        return change(value) if type(value) is Tensor else value

    for container, items in contents:
        if isinstance(container, dict):  # other threads must never find the trainer empty
            dict.update(container, {key: changed(value) for key, value in items.items()})
            for key in container.keys() - items.keys():
                del container[key]
        else:
            container.clear()
            add = container.update if isinstance(container, set) else container.extend
            add(items if len(items) > _LONGEST else map(changed, items))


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
        old = {
            id(x) for _, own in self._before for x in (own.values() if type(own) is dict else own)
        }

        def settle(x: Tensor) -> Tensor:
            if id(x) not in self._lent:
                return x if id(x) in old else plain(x)
            original = self._lent[id(x)][1]
            return original if original.is_inference() else original.copy_(plain(x))

        _refill(self._after, settle)
