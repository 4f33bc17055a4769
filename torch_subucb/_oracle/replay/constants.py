"""Values that a closure cuts off from the gradient, held fixed while a step tries other weights."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.func import debug_unwrap

MARK = "_depends_on_parameters"


def mark(result: Any) -> None:
    """Note that an operator's result was computed from the parameters."""
    if isinstance(result, Tensor):
        if result.is_floating_point():
            result.__dict__[MARK] = True
    elif isinstance(result, tuple | list):
        for item in result:
            mark(item)


def is_marked(value: Any) -> bool:
    return isinstance(value, Tensor) and MARK in value.__dict__


@dataclass
class Constants:
    """Each such value in turn. The pass that measures slopes records them, and trials replay."""

    values: list[Tensor] = field(default_factory=list)
    _next: int | None = None  # None while recording

    def rewound(self) -> Constants:
        return Constants(self.values, 0)

    def hold(self, value: Tensor) -> Tensor:
        """Copies are kept and given out, since the closure may write to what it gets."""
        if self._next is None:
            self.values.append(debug_unwrap(value.clone()))
            return value
        self._next += 1
        if self._next <= len(self.values) and self.values[self._next - 1].shape == value.shape:
            return self.values[self._next - 1].to(value, copy=True)
        return value  # the new weights sent the closure down another branch
