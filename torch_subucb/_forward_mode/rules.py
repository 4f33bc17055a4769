"""These forward-mode rules are cheaper than torch's own, or more accurate, or it lacks them.

A rule is `rule(operator, *args, **kwargs)`. It may return NotImplemented to leave a call to torch,
which fills in a zero tangent for each constant operand, and computes with it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .._directions.streams import working_dtype
from .._private import grouped_mm, tree_map_only, without_transforms
from .._tensors import at_a_time, is_packed
from .duals import join, plain, split

_F = TypeVar("_F", bound=Callable[..., Any])
RULES: dict[Any, Callable[..., Any]] = {}  # by operator, or by the name of another library's
_LOGITS = 2**20  # that are handled at a time


def rule(*operators: Any) -> Callable[[_F], _F]:
    def register(apply: _F) -> _F:
        RULES.update(dict.fromkeys(operators, apply))
        return apply

    return register


@rule(torch.add, Tensor.add, Tensor.__add__, Tensor.__radd__)
def _add(func: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs or len(args) != 2:
        return NotImplemented
    (x, dx), (y, dy) = map(split, args)
    tangents = [tangent for tangent in (dx, dy) if tangent is not None]
    if len(tangents) != 1:
        return NotImplemented
    return join(x + y, tangents[0].clone())  # in case either is written to later


@rule(torch.mul, Tensor.mul, Tensor.__mul__, Tensor.__rmul__)
def _multiply(func: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs or len(args) != 2:
        return NotImplemented
    (x, dx), (y, dy) = map(split, args)
    if (dx is None) == (dy is None):
        return NotImplemented
    return join(x * y, x * dy if dx is None else dx * y)


@rule(F.layer_norm, F.rms_norm, F.group_norm, F.softmax, F.log_softmax)
@rule(torch.softmax, Tensor.softmax, torch.log_softmax, Tensor.log_softmax)
def _in_single_precision(func: Any, *args: Any, **kwargs: Any) -> Any:
    """These tangents are differences of large terms. The kernels, too, accumulate in 32 bits."""
    x, dx = split(args[0]) if args else (None, None)
    if x is None or dx is None or x.element_size() > 2:
        return NotImplemented
    if any(isinstance(argument, torch.dtype) for argument in (*args, *kwargs.values())):
        return NotImplemented
    values, options = tree_map_only(Tensor, lambda dual: split(dual)[0], (args, kwargs))
    args, kwargs = tree_map_only(Tensor, Tensor.float, (args, kwargs))
    return join(func(*values, **options), split(func(*args, **kwargs))[1])


def dropout_mask(like: Tensor, p: float, *, inplace: bool = False) -> Tensor:
    """Draw a mask as a plain pass does. `vmap` would lay it out differently."""
    with without_transforms():
        return F.dropout(torch.ones_like(plain(like)), p, inplace=inplace)


@rule(F.dropout)
def _dropout(func: Any, input: Tensor, p: float, training: bool, inplace: bool) -> Any:
    if not training or not p:
        return NotImplemented
    mask = dropout_mask(input, p, inplace=inplace)
    return input.mul_(mask) if inplace else input * mask


@rule(F.cross_entropy)
def _cross_entropy(func: Any, input: Tensor, target: Tensor, **options: Any) -> Any:
    """Take a block of rows at a time, since logits are a language model's largest tensor."""
    logits, dlogits = split(input)
    unusual = any(options.get(name) is not None for name in ("weight", "size_average", "reduce"))
    if dlogits is None or unusual or options["label_smoothing"]:
        return NotImplemented
    if input.ndim != 2 or target.dtype != torch.int64:
        return NotImplemented
    counted, height = (
        target != options["ignore_index"],
        at_a_time(_LOGITS, logits) // logits.shape[1],
    )
    blocks = (x.split(max(height, 1)) for x in (logits, dlogits, target * counted))
    parts = [
        (z.softmax(1, dtype=working_dtype(z)) * dz).sum(1) - dz.gather(1, labels[:, None])[:, 0]
        for z, dz, labels in zip(*blocks, strict=True)
    ]
    slopes = torch.cat(parts).where(counted, 0.0)
    if options["reduction"] != "none":
        slopes = slopes.sum() / (counted.sum() if options["reduction"] == "mean" else 1)
    return join(func(logits, target, **options), slopes)


@rule(grouped_mm, "transformers.grouped_mm_fallback")
def _grouped_mm(
    func: Any, a: Tensor, b: Tensor, offs: Any = None, bias: Any = None, **options: Any
) -> Any:
    """Multiply consecutive rows of `a` by one expert's matrix each."""
    if a.ndim != 2 or b.ndim != 3 or bias is not None:
        return NotImplemented
    with without_transforms():
        ends = plain(offs).tolist()
    b = plain(b).dequantize() if is_packed(plain(b)) else b
    *groups, rest = a.tensor_split(ends)
    products = [rows @ matrix for rows, matrix in zip(groups, b, strict=True)]
    result = torch.cat([*products, products[0].new_zeros(len(rest), b.shape[2])])
    return result.to(options.get("out_dtype") or result.dtype)


@rule(torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
def _recurrent(func: Any, *args: Any, **kwargs: Any) -> Any:
    """Only the unfused kernel has a forward rule."""
    with torch.backends.mkldnn.flags(False, None, None, None), torch.backends.cudnn.flags(False):
        return func(*args, **kwargs)


@rule(Tensor.item, Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__float__)
@rule(Tensor.__format__, Tensor.__repr__)
def _export(func: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
    with without_transforms():
        return func(plain(tensor), *args, **kwargs)


@rule(Tensor.requires_grad_)
def _requires_grad(func: Any, tensor: Tensor, *_: Any, **__: Any) -> Tensor:
    return tensor


@rule(Tensor.detach_, Tensor.data.__get__)  # type: ignore[attr-defined]
def _data(func: Any, tensor: Tensor) -> Tensor:
    return tensor.detach()
