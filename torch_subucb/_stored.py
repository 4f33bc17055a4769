"""Optimizer memory as plain containers, which default `torch.load` accepts."""

from __future__ import annotations

import dataclasses
from typing import Any, TypeVar

_T = TypeVar("_T", bound=type)
_TYPES: dict[str, type] = {}


def stored(cls: _T) -> _T:
    """Register a dataclass. Its name and field names become part of the state format."""
    _TYPES[cls.__name__] = cls
    return cls


def to_plain(value: Any) -> Any:
    """Rebuild `value` from dicts and lists. Tensors are shared: nothing writes to stored ones."""
    if dataclasses.is_dataclass(value):
        return {"type": type(value).__name__, **to_plain(vars(value))}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    return value


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`. Changing the result leaves `value` as it was."""
    if isinstance(value, dict):
        fields = {key: from_plain(item) for key, item in value.items() if key != "type"}
        return _TYPES[value["type"]](**fields) if "type" in value else fields
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    return value
