"""Take dual tensors apart: their primals, tangents, and bare values under `vmap` and `jvp`."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.autograd import forward_ad
from torch.func import debug_unwrap

from .._private import without_transforms
from .._tensors import is_packed


def split(value: Any) -> tuple[Any, Tensor | None]:
    """Return the primal and the tangent, which is None for a constant."""
    if not isinstance(value, Tensor) or not value.is_floating_point() or is_packed(value):
        return value, None
    if value.is_inference():
        return value, None
    if debug_unwrap(value).ndim != value.ndim:  # the closure's own `vmap` is left to torch
        return value, None
    primal, tangent = forward_ad.unpack_dual(value)
    return (value, None) if tangent is None else (primal, tangent)


def join(primal: Tensor, tangent: Tensor | None) -> Tensor:
    if tangent is None:
        return primal
    if tangent.shape != primal.shape:
        tangent = tangent.expand_as(primal).contiguous()
    return forward_ad.make_dual(primal, tangent.to(primal.dtype))


def has_tangent(value: Any) -> bool:
    return split(value)[1] is not None


def plus(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    if total is None or term is None:
        return term if total is None else total
    return total + term.to(total.dtype)


def plain(tensor: Tensor) -> Tensor:
    """Return the values alone, with no tangent, no graph, and no transform's wrapper."""
    with without_transforms():
        return debug_unwrap(tensor).detach()
