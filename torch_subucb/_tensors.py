"""Answer small questions about tensors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ._private import without_transforms

SCALARS = {int, float, bool, str, slice, type(None), torch.dtype, torch.device, torch.Size}


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Return the tensors among `values`, and in their tuples, lists and dicts."""
    found = []
    for value in values:
        if type(value) in SCALARS:  # `isinstance` is slow to refuse a tensor
            continue
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, dict):
            found += tensors_in(value.values())
        elif isinstance(value, tuple | list):
            found += tensors_in(value)
    return found


def is_packed(tensor: Tensor) -> bool:
    """Return whether it is a subclass with storage of its own kind, as quantised weights are."""
    kind = type(tensor)
    if kind is Tensor or kind is nn.Parameter:
        return False
    dispatches = kind.__torch_dispatch__ is not Tensor.__torch_dispatch__
    return dispatches and kind is not _ordinary_type(tensor.device)


@cache
def _ordinary_type(device: torch.device) -> type:
    with without_transforms():
        return type(torch.empty(0, device=device))


def live_rows(matrix: Tensor) -> Tensor | slice:
    """Return an index of the rows that are not zero, or of all on a GPU, which would stall."""
    if not matrix.is_cpu or (live := matrix.any(1)).all():
        return slice(None)
    return live.nonzero()[:, 0]


def at_a_time(size: int, like: Tensor) -> int:
    """Return how much to work on at once. `size` suits a CPU's cache, and a GPU takes more."""
    return size if like.is_cpu else 16 * size


def is_autocast(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


@contextmanager
def full_precision(device_types: Iterable[str]) -> Iterator[None]:
    """Switch off a caller's autocast, for arithmetic that is not the model's."""
    with ExitStack() as stack:
        for kind in filter(is_autocast, device_types):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
