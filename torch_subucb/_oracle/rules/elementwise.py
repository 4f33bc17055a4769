"""Forward-mode rules that are cheaper than PyTorch's own.

PyTorch fills in a zero tangent for every operand that has none, and then computes with it.
These rules take plain and dual operands apart, and do only the work that is not zero.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import debug_unwrap

from ..._directions.streams import working_dtype
from ..._private import tree_map_only, without_transforms
from ..duals import join, split
from ..operators import SOFTMAXES, named
from ..passes.base import Pass, Stage
from .table import rule

_DERIVATIVES = {F.silu: torch.ops.aten.silu_backward, F.gelu: torch.ops.aten.gelu_backward}


def plus_product(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`total + a * b`, written into the temporary `total` where `vmap` allows."""
    if debug_unwrap(total).ndim > total.ndim or debug_unwrap(b).ndim == b.ndim:
        return total.addcmul_(a, b)
    return total + a * b


@rule(*named("add __add__ __radd__"))
def _add(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs or len(args) != 2:
        return NotImplemented
    (x, dx), (y, dy) = map(split, args)
    if (tangent := dx if dy is None else dy if dx is None else None) is None:
        return NotImplemented
    return join(x + y, tangent.clone())  # a later in-place operator must not reach the operand's


@rule(*named("mul __mul__ __rmul__"))
def _multiply(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs or len(args) != 2:
        return NotImplemented
    (x, dx), (y, dy) = map(split, args)
    if dx is None and dy is None:
        return NotImplemented
    if dx is None or dy is None:
        return join(x * y, dx * y if dy is None else x * dy)
    return join(x * y, plus_product(dx * y, x, dy))


@rule(*named("pow __pow__"))
def _square(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs or type(args[1]) not in (int, float) or args[1] != 2:
        return NotImplemented
    x, dx = split(args[0])
    return NotImplemented if dx is None else join(x**2, dx * (2 * x))


@rule(*_DERIVATIVES)
def _activation(run: Pass, func: Any, input: Tensor, inplace: bool = False, **kwargs: Any) -> Any:
    """The derivative is computed once, for all directions."""
    x, dx = split(input)
    if inplace or dx is None:
        return NotImplemented
    slope = _DERIVATIVES[func](x.new_ones(()).expand_as(x), x, **kwargs)
    return join(func(x, **kwargs), dx * slope)


def dropout_mask(like: Tensor, p: float, *, inplace: bool = False) -> Tensor:
    """Drawn as a plain pass draws it.

    `vmap` would lay it out differently, and CUDA has another kernel for dropout in place.
    """
    with without_transforms():
        return F.dropout(torch.ones_like(debug_unwrap(like)), p, inplace=inplace)


@rule(F.dropout, stage=Stage.DIFFERENTIATING)
def _dropout(run: Pass, func: Any, input: Tensor, p: float, training: bool, inplace: bool) -> Any:
    if not training or not p:
        return NotImplemented
    mask = dropout_mask(input, p, inplace=inplace)
    return input.mul_(mask) if inplace else input * mask


@rule(F.layer_norm)
def _layer_norm(run: Pass, func: Any, input: Tensor, shape: Any, **options: Any) -> Any:
    """With z = (x - μ) / σ:  ż = (ẋ - mean(ẋ) - z mean(z ẋ)) / σ."""
    (x, dx), (weight, dweight), (bias, dbias) = map(
        split, (input, options["weight"], options["bias"])
    )
    if dx is None or dweight is not None or dbias is not None or len(shape) != 1:
        return _in_single_precision(run, func, input, shape, **options)
    wide, dx = (tensor.to(working_dtype(tensor)) for tensor in (x, dx))
    z, _, inverse = torch.native_layer_norm(wide, shape, None, None, options["eps"])
    along = (dx * z).mean(-1, keepdim=True)
    tangent = (dx - dx.mean(-1, keepdim=True)).sub_(z * along).mul_(inverse)
    return join(
        func(x, shape, weight, bias, options["eps"]),
        tangent if weight is None else tangent.mul_(weight),
    )


@rule(F.rms_norm, F.group_norm, F.log_softmax, *named("log_softmax"), *SOFTMAXES)
def _in_single_precision(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    """These tangents are differences of large terms. The kernels, too, accumulate in 32 bits."""
    x, dx = split(args[0]) if args else (None, None)
    if x is None or dx is None or x.element_size() > 2:
        return NotImplemented
    if any(isinstance(argument, torch.dtype) for argument in (*args, *kwargs.values())):
        return NotImplemented
    values, options = tree_map_only(Tensor, lambda dual: split(dual)[0], (args, kwargs))
    output = func(*values, **options)
    args, kwargs = tree_map_only(Tensor, Tensor.float, (args, kwargs))
    return join(output, split(func(*args, **kwargs))[1])
