"""The memory that a model's layers take, as they are stored: packed, if they are quantised."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._oracle.duals import is_packed
from .._oracle.kernels.affine import Kernel
from .._oracle.linear import is_weight
from .._oracle.replay.constants import is_marked
from .._packed import Matrix
from .._private import base_of


def packed_bytes(values: Iterable[Any]) -> int:
    total = 0
    for value in {id(value): value for value in values}.values():
        if isinstance(value, Tensor) and is_packed(value):
            total += packed_bytes(vars(value).values())
        elif isinstance(value, Tensor):
            total += value.numel() * value.element_size()
        elif isinstance(value, np.ndarray | Matrix):
            total += value.nbytes
        elif isinstance(value, tuple | list):
            total += packed_bytes(value)
    return total


class WeightBytes:
    def __init__(self) -> None:
        self._sizes: dict[Any, int] = {}
        self.count = 0  # of the weights

    @property
    def layers(self) -> int:
        return len(self._sizes)

    @property
    def total(self) -> int:
        return sum(self._sizes.values())

    def add(self, weight: Tensor | Kernel, module: nn.Module | None) -> None:
        """Count a weight that `module` has used."""
        before = self.layers
        if isinstance(weight, Tensor) and is_weight(weight):
            base = None if is_packed(weight) else base_of(weight)
            self._sizes[id(weight if base is None else base)] = packed_bytes([weight])
        elif (key := (id(module), weight.shape)) not in self._sizes:
            self._sizes[key] = _stored_bytes(weight, module)
        self.count += weight.shape.numel() * (self.layers - before)


def _stored_bytes(weight: Tensor | Kernel, module: nn.Module | None) -> int:
    """Where a library hides its weights, and the module has no `nbytes`, each counts as 4 bits."""
    if isinstance(weight, Kernel):
        part = weight.call.module
        if isinstance(stated := getattr(part, "nbytes", None), int):
            return stated
        held = [*part.state_dict().values(), *vars(part).values()] if part else weight.call.leaves
        return max(
            packed_bytes(held if part else filter(is_weight, held)), weight.shape.numel() // 2
        )
    if module is None or is_marked(weight):
        return weight.nbytes
    held = [*module.parameters(recurse=False), *module.buffers(recurse=False)]
    return min(
        packed_bytes(held) or weight.nbytes, weight.nbytes
    )  # it was dequantised for this call
