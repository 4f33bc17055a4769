"""A trainer's `compute_loss` may count tokens or collect metrics. That must happen once a step."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

from torch import Tensor

from .._hooks.hooks import Hooks

_DEEPEST = 3  # containers within one another
_LONGEST = 1000  # items; a longer container is taken for data, whose items do not change


def counting_once(closure: Callable[[], Any], owners: Sequence[object]) -> Callable[[], Any]:
    """Return a closure whose later calls write to copies of the `owners`' attributes."""
    before: list[dict[str, Any]] = []

    def call() -> Any:
        if not before:
            before.extend(_copied(vars(owner)) for owner in owners)
            return closure()
        with Hooks() as hooks:
            for owner, attributes in zip(owners, before, strict=True):
                for name, value in (vars(owner) | _copied(attributes)).items():
                    hooks.set(owner, name, value)
            return closure()

    return call


def _copied(value: Any, depth: int = _DEEPEST) -> Any:
    if type(value) is Tensor and value.numel() <= _LONGEST:
        return value.clone()
    if not isinstance(value, dict | list | set | deque) or depth < 0:
        return value
    result: Any = copy(value)
    if len(value) <= _LONGEST and not isinstance(value, set):
        for key in value if isinstance(value, dict) else range(len(value)):
            result[key] = _copied(value[key], depth - 1)
    return result
