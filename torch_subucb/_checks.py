"""Check settings, with errors that name the setting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


def require_number(name: str, value: Any, *, below: float = math.inf) -> None:
    if getattr(value, "shape", None) in ((), (1,)):  # torch's optimizers take `lr` as a tensor
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        limit = "" if below == math.inf else f" and below {below}"
        raise ValueError(f"{name} must be a finite number, at least 0{limit}, not {value!r}.")


def require_count(name: str, value: Any, *, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_positive(name: str, value: Any) -> None:
    require_number(name, value)
    if value == 0:
        raise ValueError(f"{name} must be above 0.")


def checked_sizes(directions: int | Sequence[int]) -> int | list[int]:
    if not isinstance(directions, Sequence) or isinstance(directions, str) or not directions:
        require_count("directions", directions)
        return int(directions)  # type: ignore[arg-type]
    for size in directions:
        require_count("directions", size)
    return [int(size) for size in directions]


def size_at(directions: int | list[int] | None, step: int) -> int | None:
    return (
        directions[min(step, len(directions) - 1)] if isinstance(directions, list) else directions
    )
