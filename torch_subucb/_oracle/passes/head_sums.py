"""The exact gradients of the head's layers, from what autograd found."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._directions.batch import Params
from ..._directions.layers import LayerSums, output_sums
from ..._directions.streams import working_dtype
from ..._directions.whitening import input_sums
from .records import HeadUse


def head_sums(head: HeadUse, gradient: Tensor, share: float) -> LayerSums:
    """The gradient has the size of the logits, so it is copied only if few of its rows count."""
    g = gradient.reshape(-1, gradient.shape[-1])
    rows, x = g.any(1).nonzero()[:, 0], head.x.reshape(-1, head.x.shape[-1]).to(working_dtype(g))
    assert head.lengths is not None
    totals = {"inputs": input_sums(x[rows]), "outputs": output_sums(head.lengths[rows].to(x))}
    if 2 * len(rows) < len(g):
        g, x = g[rows], x[rows]
    right = share * F.pad(x, (0, 1), value=1.0)
    return LayerSums(len(rows), g.to(x), right, totals).compact()


def whole_sums(
    head: HeadUse, g: Tensor | None, direct: dict[int, Tensor | None], params: Params, share: float
) -> LayerSums:
    """For a head whose gradient autograd gave whole. Its first use takes that out of `direct`."""
    assert head.weight is not None
    if (weight := direct.pop(head.weight, None)) is None:
        weight = torch.zeros_like(params[head.weight])
    bias = None
    if head.bias is not None:
        bias = direct.pop(head.bias, None) if g is None else g.reshape(-1, g.shape[-1]).sum(0)
    return LayerSums.whole(weight.T if head.transposed else weight, bias, head.x, share)
