"""Carry tangents and gradients through the layer norms on the residual stream, as in BERT.

With every sublayer left out, a write reaches the model's output through those norms alone. That is
the residual path P. Where norms lie inside the sublayers, as in most decoders, it is the identity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Norm:
    """This is one call of a layer norm."""

    x: Tensor  # its input, with a row for each token
    weight: Tensor | float
    eps: float

    def project(self, rows: Tensor) -> Tensor:
        """Apply the Jacobian of z = (x - μ) / σ, which is symmetric."""
        z, _, inverse = torch.native_layer_norm(self.x, self.x.shape[1:], None, None, self.eps)
        return (rows - rows.mean(1, keepdim=True) - z * (z * rows).mean(1, keepdim=True)) * inverse


def carry_forward(norms: Sequence[Norm], rows: Tensor) -> Tensor:
    """Return P u for each row u."""
    for norm in norms:
        rows = norm.project(rows) * norm.weight
    return rows


def carry_back(norms: Sequence[Norm], rows: Tensor) -> list[Tensor]:
    """Return Pᵀc for each row c, with the path starting at each norm, and after the last."""
    carried = [rows]
    for norm in reversed(norms):
        carried.insert(0, norm.project(carried[0] * norm.weight))
    return carried
