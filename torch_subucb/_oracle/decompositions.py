"""Operators that have no forward rule, rewritten in ones that do."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .errors import ForwardModeError
from .interceptor import Args, Kwargs

# These have a fused kernel with no forward rule, beside an unfused one that has.
FUSED = {
    F.scaled_dot_product_attention,
    F.multi_head_attention_forward,
    torch.lstm,
    torch.gru,
    torch.rnn_tanh,
    torch.rnn_relu,
}


@contextmanager
def unfused() -> Iterator[None]:
    backends: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    enabled = [backend.enabled for backend in backends]
    try:
        for backend in backends:
            backend.enabled = False
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        for backend, was_enabled in zip(backends, enabled, strict=True):
            backend.enabled = was_enabled


def _grouped_mm(a: Tensor, b: Tensor, offs: Tensor, bias: None = None, **_: Any) -> Any:
    """Mixture-of-experts layers: consecutive rows of `a` times one matrix of `b` each."""
    if a.ndim != 2 or b.ndim != 3 or bias is not None:
        return NotImplemented
    *groups, rest = a.tensor_split(offs.tolist())
    products = [rows @ matrix for rows, matrix in zip(groups, b, strict=True)]
    return torch.cat([*products, products[0].new_zeros(len(rest), b.shape[2])])


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    return torch.linalg.vector_norm(x1[..., :, None, :] - x2[..., None, :, :], p, dim=-1)


def _embedding_bag(input: Tensor, weight: Tensor, offsets: Tensor | None, **call: Any) -> Any:
    if call["max_norm"] is not None or call["padding_idx"] is not None:
        return NotImplemented
    rows = F.embedding(input, weight)
    if call["per_sample_weights"] is not None:
        rows = rows * call["per_sample_weights"][..., None]
    bags = rows.unbind() if offsets is None else rows.tensor_split(offsets[1:].tolist())
    reduce = {"sum": Tensor.sum, "mean": Tensor.mean, "max": Tensor.amax}[call["mode"]]
    bags = bags[:-1] if offsets is not None and call["include_last_offset"] else bags
    return torch.stack([reduce(bag, 0) if len(bag) else bag.sum(0) for bag in bags])  # type: ignore[operator]


DECOMPOSITIONS: dict[Any, Callable[..., Any]] = {
    torch._grouped_mm: _grouped_mm,
    torch._weight_norm: _weight_norm,
    torch.cdist: _cdist,
    F.embedding_bag: _embedding_bag,
}


def without_forward_rule(
    func: Callable[..., Any], args: Args, kwargs: Kwargs, error: RuntimeError
) -> Any:
    """`func` raised `error`. If that is for want of a rule, use PyTorch's own decomposition."""
    found = re.search(r"forward AD with (\w+)|forward(?:-mode)? (?:AD|derivative)", str(error))
    if found is None:
        raise error
    from torch._decomp import decomposition_table

    name = getattr(func, "__name__", str(func))
    operator = getattr(getattr(torch.ops.aten, name, None), "default", None)
    try:
        return decomposition_table[operator](*args, **kwargs)
    except (KeyError, TypeError, RuntimeError):
        kernel = f" (kernel {found[1]})" if found[1] and found[1] != name else ""
        raise ForwardModeError(f"`{name}`{kernel} has no forward-mode rule.") from error
