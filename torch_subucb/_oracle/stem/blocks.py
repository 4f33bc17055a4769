"""What is kept of the stem's blocks, and how values pass in and out of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from ..rules.operators import split
from ..tracing.constants import mark
from ..tracing.generators import TorchState
from ..tracing.interceptor import Args, Kwargs
from ..tracing.patches import ModuleCall
from ..tracing.transforms import has_graph


@dataclass
class Chain:
    """Blocks that each read the result of the one before."""

    x: Tensor | None  # the first one's input, if a trial may change it
    result: Any = None  # the last one's
    length: int = 0


@dataclass
class Block:
    chain: Chain
    place: int
    hollow: Any  # shaped like its result
    random: TorchState  # as it left the generators


@dataclass
class Stem:
    moving: Collection[int]  # the parameters that a lane or a trial may move
    room: int  # bytes for what is kept, besides one chain's. At 0 nothing is
    trusted: bool = False
    blocks: dict[tuple[nn.Module, int], Block] = field(default_factory=dict)  # by their nth call
    kept: bool = True  # whether the chains fitted
    used: bool = False  # whether any pass has begun to treat a block as part of it


def tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple | list):
            yield from tensors_in(value)
        elif isinstance(value, dict):
            yield from tensors_in(value.values())


def mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Lists and dicts stay as they are, because a block may write to them."""
    if type(value) is tuple:
        return tuple([mapped(change, item) for item in value])
    return change(value) if isinstance(value, Tensor) else value


def first_of(values: Any) -> Any:
    return values[0] if type(values) is tuple and values else values


def is_dense(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout is torch.strided and not value.is_nested


def is_constant(x: Tensor) -> bool:
    return split(x)[1] is None and not has_graph(x)


def run_unwrapped(module: nn.Module, call: ModuleCall, args: Args, kwargs: Kwargs) -> Any:
    named = {name: mapped(debug_unwrap, value) for name, value in kwargs.items()}
    return call(module, *mapped(debug_unwrap, args), **named)


def handed_over(result: Any, *, marked: bool) -> Any:
    """A copy that the closure may write to, even under a transform."""
    result = mapped(Tensor.clone, result)
    if marked:
        mark(first_of(result))
    return result
