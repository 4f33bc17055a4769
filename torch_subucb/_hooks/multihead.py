"""Run `nn.MultiheadAttention` so that it calls its projections as linear modules."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def projection_of(module: nn.Module) -> nn.Linear | None:
    """Return a module for an attention's packed projection, unless it has a rarer option."""
    if type(module) is not nn.MultiheadAttention or module.in_proj_weight is None:
        return None
    if module.bias_k is not None or module.add_zero_attn:
        return None
    projection = nn.Linear(module.embed_dim, 3 * module.embed_dim, device="meta")
    projection.weight, projection.bias = module.in_proj_weight, module.in_proj_bias
    return projection


def attend(
    module: Any,
    projection: nn.Linear,
    stock: Any,
    /,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    key_padding_mask: Tensor | None = None,
    need_weights: bool = True,
    attn_mask: Tensor | None = None,
    average_attn_weights: bool = True,
    is_causal: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """Stand in for the module's `forward`. There, too, `is_causal` only describes `attn_mask`."""
    tokens = 1 if module.batch_first and query.ndim == 3 else 0
    projected = {id(x): projection(x) for x in dict.fromkeys((query, key, value))}
    q, k, v = (  # each has the shape (examples, heads, tokens, width)
        projected[id(x)].chunk(3, -1)[n].unflatten(-1, (module.num_heads, -1)).movedim(tokens, -2)
        for n, x in enumerate((query, key, value))
    )
    mask, dropout = None, module.dropout * module.training
    if attn_mask is not None:
        mask = _additive(attn_mask, q)
        mask = mask.view(*q.shape[:-1], -1) if mask.ndim == 3 else mask
    if key_padding_mask is not None:
        padding = _additive(key_padding_mask, q)[..., None, None, :]
        mask = padding if mask is None else mask + padding
    weights = None
    if need_weights:
        scores = q @ k.mT * q.shape[-1] ** -0.5
        weights = F.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
        mixed = weights @ v
        weights = weights.mean(-3) if average_attn_weights else weights
    else:
        mixed = F.scaled_dot_product_attention(q, k, v, mask, dropout)
    return module.out_proj(mixed.movedim(-2, tokens).flatten(-2)), weights


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    if mask.is_floating_point():
        return mask.to(like.dtype)
    return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -torch.inf)
