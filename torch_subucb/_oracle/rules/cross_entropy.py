"""The cross-entropy, a block of rows at a time: logits are a language model's largest tensor."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import Function
from torch.func import debug_unwrap

from ..._directions.streams import working_dtype
from ..._private import outside_transforms
from ..._sizes import at_a_time
from ..duals import has_graph, join, split
from ..passes.base import Pass
from .table import rule

_FEWEST = 2**20  # elements handled at a time
_MOST_BLOCKS = 32


def _blocks(logits: Tensor) -> Iterator[slice]:
    height = max(at_a_time(_FEWEST, logits) // logits.shape[1], len(logits) // _MOST_BLOCKS, 1)
    return (slice(start, start + height) for start in range(0, len(logits), height))


class RowLosses(Function):
    """Its backward makes one tensor the size of the logits, where torch's holds three."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, labels: Tensor) -> Tensor:
        ctx.save_for_backward(logits, labels)
        # Small results kept between the blocks would stop glibc from reusing the blocks' memory.
        losses = logits.new_empty(len(logits), dtype=working_dtype(logits))
        for rows in _blocks(logits):
            losses[rows] = (block := F.cross_entropy(logits[rows], labels[rows], reduction="none"))
        return losses.to(block.dtype)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        logits, labels = ctx.saved_tensors
        gradient = torch.empty_like(logits)
        for rows in _blocks(logits):
            p, weight = logits[rows].softmax(1, dtype=working_dtype(logits)), weights[rows, None]
            gradient[rows] = p.mul_(weight).scatter_add_(1, labels[rows, None], -weight.to(p))
        return gradient, None


@rule(F.cross_entropy)
def _cross_entropy(run: Pass, func: Any, input: Tensor, target: Tensor, **options: Any) -> Any:
    logits, dlogits = split(input)
    unusual = ("weight", "size_average", "reduce")
    plain = all(options.get(name) is None for name in unusual) and not options["label_smoothing"]
    large = dlogits is None and has_graph(input) and input.numel() > _FEWEST
    if not (plain and input.ndim == 2 and target.dtype == torch.int64):
        return NotImplemented
    if dlogits is None and not large:
        return NotImplemented
    counted = target != options["ignore_index"]
    labels = target * counted

    def reduced(rows: Tensor) -> Tensor:
        rows = rows.where(counted, 0.0).to(working_dtype(rows))
        if options["reduction"] == "none":
            return rows
        return rows.sum() / (counted.sum() if options["reduction"] == "mean" else 1)

    if dlogits is None:
        with outside_transforms():
            losses = RowLosses.apply(debug_unwrap(input), debug_unwrap(labels))
        return reduced(losses).to(losses.dtype)
    slopes = []
    for rows in _blocks(logits):
        p, dz = logits[rows].softmax(1, dtype=working_dtype(logits)), dlogits[rows]
        slopes.append((p * dz).sum(1) - dz.gather(1, labels[rows, None])[:, 0])
    return join(F.cross_entropy(logits, target, **options), reduced(torch.cat(slopes)))
