"""Tensors under `vmap` and `jvp`: their primals, their tangents and their bare values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.func import debug_unwrap

from .._private import make_dual, unpack_dual, without_transforms

Args = tuple[Any, ...]
Kwargs = dict[str, Any]
SCALARS = {
    int,
    float,
    bool,
    str,
    slice,
    type(None),
    type(...),
    torch.dtype,
    torch.device,
    torch.Size,
}
_LEVEL = 0  # torch has no other, and nested calls of `jvp` share it


def split(value: Any) -> tuple[Any, Tensor | None]:
    """The primal and the tangent, which is None for a constant."""
    if isinstance(value, Tensor) and (bare := debug_unwrap(value)) is not value:
        # A further dimension comes from a `vmap` of the closure's own, which is left to torch.
        ours = bare.ndim == value.ndim and value.is_floating_point()
        return unpack_dual(value, _LEVEL) if ours else (value, None)
    return value, None


def join(primal: Tensor, tangent: Tensor | None) -> Tensor:
    if tangent is None:
        return primal
    if tangent.dtype != primal.dtype:
        tangent = tangent.to(primal.dtype)
    if tangent.shape != primal.shape:
        tangent = tangent.expand_as(primal).contiguous()
    return make_dual(primal, tangent, _LEVEL)


def plus(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    if total is None or term is None:
        return term if total is None else total
    return total + term.to(total.dtype)


def plain(tensor: Tensor) -> Tensor:
    """The values alone: no tangent, no graph, and no transform's wrapper."""
    with without_transforms():
        return debug_unwrap(tensor).detach()


def writable(tensor: Tensor) -> Tensor:
    """A bare tensor, copied if a transform would otherwise refuse the closure's writes to it."""
    view = tensor.view_as(tensor)
    return tensor if debug_unwrap(view) is view else tensor.clone()


def ordinary(tensor: Tensor) -> Tensor:
    """The same memory, as a tensor that autograd may save: not one of inference mode."""
    if not (tensor := debug_unwrap(tensor)).is_inference():
        return tensor
    with without_transforms(), torch.no_grad():
        layout = tensor.storage_offset(), tensor.shape, tensor.stride()
        return tensor.new_empty(0).set_(tensor.untyped_storage(), *layout)


def in_own_vmap(values: Iterable[Any]) -> bool:
    """Whether a `vmap` of the closure's own batches one of them. Ours batches only tangents."""
    return any(debug_unwrap(x).ndim != x.ndim for x in tensors_in(values))


def has_graph(value: Any) -> bool:
    return isinstance(value, Tensor) and debug_unwrap(value).requires_grad


def without_graph(x: Tensor) -> Tensor:
    """With its tangent, if it has one."""
    primal, tangent = split(x)
    return join(primal.detach(), tangent) if has_graph(x) else x


def is_constant(value: Any) -> bool:
    return split(value)[1] is None and not has_graph(value)


def is_packed(tensor: Tensor) -> bool:
    """Whether it is a tensor subclass with storage of its own kind, as quantised weights are."""
    if (kind := type(tensor)) is Tensor or kind is nn.Parameter:
        return False
    dispatches = kind.__torch_dispatch__ is not Tensor.__torch_dispatch__
    return dispatches and kind is not _ordinary_type(tensor.device)


@cache
def _ordinary_type(device: torch.device) -> type:
    with without_transforms():
        return type(torch.empty(0, device=device))


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    found = []
    for value in values:
        if type(value) in SCALARS:  # `isinstance` is slow to refuse a tensor
            continue
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (tuple, list, dict)):
            found += tensors_in(value.values() if isinstance(value, dict) else value)
    return found


def graph_leaves(node: Any, seen: set[Any] | None = None) -> set[int]:
    """The ids of the leaf tensors that lead to a node of autograd's graph, by none in `seen`."""
    leaves, seen, pending = set(), set() if seen is None else seen, [node]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                leaves.add(id(node.variable))
            pending.extend(parent for parent, _ in node.next_functions)
    return leaves


def as_list(x: Tensor) -> list[Any]:
    """Under a transform, torch 2.9 refuses `tolist`."""
    with without_transforms():
        return plain(x).tolist()


def is_autocast(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


@contextmanager
def full_precision(device_types: Iterable[str]) -> Iterator[None]:
    """Switch off a caller's autocast, for arithmetic that is not the model's."""
    with ExitStack() as stack:
        for kind in filter(is_autocast, device_types):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class AllDirections(Function):
    """`apply(function, *tangents)` gives `function` bare tensors, with the directions first."""

    @staticmethod
    def forward(function: Callable[..., list[Tensor]], *tangents: Tensor) -> tuple[Tensor, ...]:
        return tuple(x[0] for x in function(*(tangent[None] for tangent in tangents)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None: ...

    @staticmethod
    def vmap(info: Any, dims: Any, function: Any, *tangents: Tensor) -> tuple[Any, int]:
        stacked = [
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(tangents, dims[1:], strict=True)
        ]
        return tuple(function(*stacked)), 0
