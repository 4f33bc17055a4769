"""Compute attention's tangent a block of queries at a time, in memory linear in length.

With P = softmax(S) and O = P V:  Ȯ = Ṗ V + P V̇,  Ṗ = P ∘ (Ṡ - rowsum(P ∘ Ṡ)),  Ṡ = [Q̇ Q] [K K̇]ᵀ.
Scores are worked out in at least single precision, as the fused kernels do.

Those kernels draw dropout masks that nothing else can reproduce. So with dropout the output comes
from the blocks too, in every pass of a step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._directions.streams import working_dtype
from .._tensors import at_a_time, full_precision, is_autocast
from .duals import join, plus, split
from .rules import dropout_mask, rule

Kwargs = dict[str, Any]
_ARGUMENTS = "query key value attn_mask dropout_p is_causal".split()
_FEWEST = 2**20  # scores handled at a time
_PER_QUERY = 64  # scores at a time for each query and head, if that makes more


def _query_blocks(shape: Sequence[int], like: Tensor) -> Iterator[slice]:
    """Split the queries into blocks, whose scores each take about as much memory as the queries."""
    *others, queries, keys = shape
    fewest = at_a_time(_FEWEST, like) // max(torch.Size(others).numel(), 1)
    height = max(fewest, _PER_QUERY * queries) // keys or 1
    return (slice(start, start + height) for start in range(0, queries, height))


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b`, where several heads of `a` may share one of `b`, with no copies of `b`."""
    a, b = a.to(working_dtype(a)), b.to(working_dtype(a))
    if a.ndim < 3 or b.ndim < 3 or b.shape[-3] >= a.shape[-3]:
        return a @ b
    stacked = a.reshape(*a.shape[:-3], b.shape[-3], -1, a.shape[-1]) @ b
    return stacked.view(*stacked.shape[:-3], *a.shape[-3:-1], -1)


def _scale(call: Kwargs) -> float:
    return call["query"].shape[-1] ** -0.5 if call.get("scale") is None else call["scale"]


def _block_of(mask: Tensor, queries: slice, keys: int) -> Tensor:
    """A mask may leave either dimension to broadcasting."""
    mask = mask[..., queries, :] if mask.ndim > 1 and mask.shape[-2] > 1 else mask
    return mask[..., :keys] if mask.ndim else mask


def _weights(call: Kwargs, queries: slice) -> Tensor:
    """Return P for some of the queries, from the arguments of `scaled_dot_product_attention`.

    It ends at the last key that a causal mask lets them see.
    """
    causal, mask = call.get("is_causal"), call.get("attn_mask")
    key = call["key"][..., : queries.stop, :] if causal else call["key"]
    query = call["query"][..., queries, :]
    scores = _product(query.to(working_dtype(query)) * _scale(call), key.mT)
    if causal:
        latest = scores[..., queries.start :]  # every query sees the keys before these
        future = latest.new_ones(latest.shape[-2:], dtype=torch.bool).triu(1)
        latest.masked_fill_(future, -torch.inf)
    if mask is None:
        return scores.softmax(-1)
    mask = _block_of(mask, queries, scores.shape[-1])
    scores = scores.where(mask, -torch.inf) if mask.dtype == torch.bool else scores + mask
    return scores.softmax(-1).nan_to_num(0.0)  # a row may be all masked


def _score_factors(q: Tensor, dq: Tensor | None, k: Tensor, dk: Tensor | None) -> list[Tensor]:
    """Return the two sides of Ṡ, so that one product writes it. They are empty if it is zero."""
    terms = [(a, b) for a, b in ((dq, k), (q, dk)) if a is not None and b is not None]
    return [side[0] if len(side) == 1 else torch.cat(side, -1) for side in zip(*terms, strict=True)]


@rule(F.scaled_dot_product_attention)
def _attention(func: Any, *args: Any, **kwargs: Any) -> Tensor:
    call = dict(zip(_ARGUMENTS, args, strict=False)) | kwargs
    names, dropout = ("query", "key", "value", "attn_mask"), call.get("dropout_p")
    (q, dq), (k, dk), (v, dv), (mask, dmask) = (split(call.get(name)) for name in names)
    call |= dict(zip(names, (q, k, v, mask), strict=True))
    output = None if dropout else F.scaled_dot_product_attention(**call)
    if output is not None and all(tangent is None for tangent in (dq, dk, dv, dmask)):
        return output

    dtype = torch.get_autocast_dtype(q.device.type) if is_autocast(q.device.type) else q.dtype
    outputs, tangents, scale = [], [], _scale(call)
    with full_precision([q.device.type]):
        sides = _score_factors(q, dq, k, dk)
        for queries in _query_blocks((*q.shape[:-1], k.shape[-2]), q):
            weights = _weights(call, queries)
            seen = (..., slice(weights.shape[-1]), slice(None))
            kept = dropout_mask(weights, dropout) if dropout else None
            used = weights if kept is None else weights * kept
            tangent = None if dv is None else _product(used, dv[seen])
            dscores = _product(sides[0][..., queries, :], sides[1][seen].mT) if sides else None
            if dmask is not None:
                rows = _block_of(dmask, queries, weights.shape[-1])
                dscores = plus(dscores, rows.to(weights.dtype) / scale)
            if dscores is not None:
                in_place = dmask is None and dscores.shape == weights.shape
                dweights = dscores.mul_(weights) if in_place else dscores * weights
                dweights.addcmul_(weights, dweights.sum(-1, keepdim=True), value=-1)
                dweights = dweights if kept is None else dweights * kept
                tangent = plus(tangent, _product(dweights, v[seen]) * scale)
            outputs += [_product(used, v[seen]).to(dtype)] if dropout else []
            tangents += [] if tangent is None else [tangent.to(dtype)]
    output = _joined(outputs) if output is None else output
    return join(output, _joined(tangents) if tangents else None)


def _joined(blocks: list[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=-2)
