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
from torch.autograd import forward_ad
from torch.func import debug_unwrap

from .interceptor import outside_transforms
from .layout import bind

_ROWS = 2**20  # elements of logits handled at a time
QUANTISED_PRODUCTS = ("bitsandbytes.gemm_4bit", "bitsandbytes.gemv_4bit")


def split(value: Any) -> tuple[Any, Tensor | None]:
    """The primal and the tangent, which is None for a constant."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return forward_ad.unpack_dual(value)
    return value, None


def join(primal: Tensor, tangent: Tensor | None) -> Tensor:
    if tangent is None:
        return primal
    if tangent.dtype != primal.dtype:
        tangent = tangent.to(primal.dtype)
    if tangent.shape != primal.shape:
        tangent = tangent.expand_as(primal).contiguous()
    return forward_ad.make_dual(primal, tangent)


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


def _dropout(input: Tensor, p: float, training: bool, inplace: bool) -> Tensor:
    """Draw the mask as a plain pass does. `vmap` would lay it out differently."""
    if not training or not p:
        return input
    with outside_transforms():
        mask = F.dropout(torch.ones_like(debug_unwrap(input)), p)
    return input.mul_(mask) if inplace else input * mask


def _attention(*args: Any, **kwargs: Any) -> Any:
    """With P = softmax(S) and O = P V:  Ȯ = Ṗ V + P V̇,  Ṗ = P ∘ (Ṡ - rowsum(P ∘ Ṡ))."""
    call = bind("query key value attn_mask dropout_p is_causal", args, kwargs)
    (q, dq), (k, dk), (v, dv) = (split(call.pop(name)) for name in ("query", "key", "value"))
    mask, dmask = split(call.get("attn_mask"))
    if call.get("dropout_p") or dmask is not None:
        return NotImplemented
    output = F.scaled_dot_product_attention(q, k, v, **call)
    if dq is None and dk is None and dv is None:
        return output

    def fold(x: Tensor) -> Tensor:
        """Stack the query heads that share a key head, so that keys need no copies."""
        return x.reshape(*x.shape[:-3], k.shape[-3], -1, x.shape[-1]) if grouped else x

    grouped = bool(call.get("enable_gqa"))
    scale = q.shape[-1] ** -0.5 if call.get("scale") is None else call["scale"]
    shape, q = (*output.shape[:-1], k.shape[-2]), fold(q * scale)
    scores = (q @ k.mT).view(shape)
    if call.get("is_causal"):
        mask = torch.ones(shape[-2:], dtype=torch.bool, device=q.device).tril()
    if mask is not None:
        scores = (
            scores.masked_fill(~mask, -torch.inf) if mask.dtype == torch.bool else scores + mask
        )
    weights = fold(scores.softmax(-1).nan_to_num(0.0).to(output.dtype))  # a row may be all masked
    tangent = None if dv is None else weights @ dv
    dscores = plus(
        None if dq is None else fold(dq) @ (k * scale).mT, None if dk is None else q @ dk.mT
    )
    if dscores is not None:
        dweights = weights * dscores
        dweights.addcmul_(weights, dweights.sum(-1, keepdim=True), value=-1)
        tangent = plus(tangent, dweights @ v)
    assert tangent is not None
    return join(output, tangent.view(output.shape))


def quantised_product(func: Callable[..., Tensor], args: Any, kwargs: Any) -> Tensor:
    """A product with frozen 4-bit weights is linear in its first operand and its bias."""
    (x, dx), (bias, dbias) = split(args[0]), split(kwargs.get("bias"))
    options = {name: value for name, value in kwargs.items() if name != "bias"}
    output = func(x, *args[1:], **options, **({} if bias is None else {"bias": bias}))
    return join(output, plus(None if dx is None else func(dx, *args[1:], **options), dbias))


def loss_rows(func: Callable[..., Tensor], args: Any, kwargs: Any) -> tuple[Tensor, Tensor | None]:
    """A loss before its reduction, and the tangent of that."""
    kwargs = {**kwargs, "reduction": "none"}
    logits, dlogits = split(args[0])
    if dlogits is None or not _is_plain_cross_entropy(func, args, kwargs):
        return split(func(*args, **kwargs))
    # A language model's logits are its largest activation: make no temporary of their size.
    height = max(_ROWS // logits.shape[1], 1)
    target = args[1]
    counted = target != kwargs.get("ignore_index", -100)
    values, tangents = [], []
    for z, dz, label in zip(
        logits.split(height), dlogits.split(height), (target * counted).split(height), strict=True
    ):
        log_p = z.log_softmax(1, dtype=torch.promote_types(z.dtype, torch.float32))
        values.append(-log_p.gather(1, label[:, None])[:, 0])
        tangents.append((log_p.exp() * dz).sum(1) - dz.gather(1, label[:, None])[:, 0])
    return torch.cat(values).where(counted, 0.0), torch.cat(tangents).where(counted, 0.0)


def _is_plain_cross_entropy(func: Callable[..., Tensor], args: Any, kwargs: Any) -> bool:
    return (
        func is F.cross_entropy
        and args[0].ndim == 2
        and args[1].dtype == torch.int64
        and kwargs.get("weight") is None
        and not kwargs.get("label_smoothing")
    )


RULES: dict[Any, Callable[..., Any]] = {
    F.dropout: _dropout,
    F.silu: _activation(F.silu, torch.ops.aten.silu_backward),
    F.gelu: _activation(F.gelu, torch.ops.aten.gelu_backward),
    F.scaled_dot_product_attention: _attention,
}
RULES |= dict.fromkeys([torch.add, Tensor.add, Tensor.__add__, Tensor.__radd__], _add)
RULES |= dict.fromkeys([torch.mul, Tensor.mul, Tensor.__mul__, Tensor.__rmul__], _multiply)
RULES |= dict.fromkeys([torch.pow, Tensor.pow, Tensor.__pow__], _power)
