"""Forward-mode rules that are cheaper than PyTorch's own.

PyTorch fills in a zero tangent for every operand that has none, and then computes with it.
These rules take plain and dual operands apart, and do only the work that is not zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import debug_unwrap

from ..._private import make_dual, tree_map_only, unpack_dual, without_transforms

_LEVEL = 0  # torch has no other, and nested calls of `jvp` share it


def split(value: Any) -> tuple[Any, Tensor | None]:
    """The primal and the tangent, which is None for a constant."""
    if isinstance(value, Tensor) and debug_unwrap(value) is not value and value.is_floating_point():
        return unpack_dual(value, _LEVEL)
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


def plus_product(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`total + a * b`, written into the temporary `total` where `vmap` allows."""
    if debug_unwrap(total).ndim > total.ndim or debug_unwrap(b).ndim == b.ndim:
        return total.addcmul_(a, b)
    return total + a * b


def _add(a: Any, b: Any, **kwargs: Any) -> Any:
    (x, dx), (y, dy) = split(a), split(b)
    if kwargs or (dx is None) == (dy is None):
        return NotImplemented
    tangent = dx if dy is None else dy
    assert tangent is not None
    return join(x + y, tangent.clone())  # a later in-place operator must not reach the operand's


def _multiply(a: Any, b: Any, **kwargs: Any) -> Any:
    (x, dx), (y, dy) = split(a), split(b)
    if kwargs or (dx is None and dy is None):
        return NotImplemented
    if dx is None or dy is None:
        return join(x * y, dx * y if dy is None else x * dy)
    return join(x * y, plus_product(dx * y, x, dy))


def _activation(function: Callable[..., Tensor], derivative: Any) -> Callable[..., Any]:
    """An elementwise function: its derivative is computed once, for all directions."""

    def rule(input: Tensor, inplace: bool = False, **kwargs: Any) -> Any:
        x, dx = split(input)
        if inplace or dx is None:
            return NotImplemented
        slope = derivative(x.new_ones(()).expand_as(x), x, **kwargs)
        return join(function(x, **kwargs), dx * slope)

    return rule


def _power(base: Any, exponent: Any, **kwargs: Any) -> Any:
    x, dx = split(base)
    if kwargs or dx is None or type(exponent) not in (int, float) or exponent != 2:
        return NotImplemented
    return join(x**2, dx * (2 * x))


def dropout_mask(like: Tensor, p: float) -> Tensor:
    """Drawn as a plain pass draws it. `vmap` would lay it out differently."""
    with without_transforms():
        return F.dropout(torch.ones_like(debug_unwrap(like)), p)


def _dropout(input: Tensor, p: float, training: bool, inplace: bool) -> Tensor:
    if not training or not p:
        return input
    mask = dropout_mask(input, p)
    return input.mul_(mask) if inplace else input * mask


def _in_single_precision(function: Callable[..., Tensor]) -> Callable[..., Any]:
    """These tangents are differences of large terms. The kernels, too, accumulate in 32 bits."""

    def rule(*args: Any, **kwargs: Any) -> Any:
        x, dx = split(args[0]) if args else (None, None)
        if x is None or dx is None or x.element_size() > 2 or kwargs.get("dtype") is not None:
            return NotImplemented
        values, options = tree_map_only(Tensor, lambda dual: split(dual)[0], (args, kwargs))
        output = function(*values, **options)
        args, kwargs = tree_map_only(Tensor, Tensor.float, (args, kwargs))
        return join(output, split(function(*args, **kwargs))[1])

    return rule


RULES: dict[Any, Callable[..., Any]] = {
    F.dropout: _dropout,
    F.silu: _activation(F.silu, torch.ops.aten.silu_backward),
    F.gelu: _activation(F.gelu, torch.ops.aten.gelu_backward),
}
RULES |= dict.fromkeys([torch.add, Tensor.add, Tensor.__add__, Tensor.__radd__], _add)
RULES |= dict.fromkeys([torch.mul, Tensor.mul, Tensor.__mul__, Tensor.__rmul__], _multiply)
RULES |= dict.fromkeys([torch.pow, Tensor.pow, Tensor.__pow__], _power)
_NORMALISING: list[Any] = [F.layer_norm, F.rms_norm, F.group_norm, F.softmax, F.log_softmax]
_NORMALISING += [torch.softmax, torch.log_softmax, Tensor.softmax, Tensor.log_softmax]
RULES |= {function: _in_single_precision(function) for function in _NORMALISING}
