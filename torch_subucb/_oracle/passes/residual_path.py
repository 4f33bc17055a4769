"""The norms that lie on the residual stream itself, as in BERT.

With every sublayer left out, a write reaches the model's output through those norms alone. That is
the residual path. Where norms lie inside the sublayers, as in most decoders, it is the identity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._private import without_transforms
from ..duals import Args, Kwargs, plain
from ..linear import is_sum


@dataclass
class Norm:
    """One call of a layer norm. Its methods take rows for the tokens that `places` numbers."""

    x: Tensor  # (tokens, width), its input
    weight: Tensor | None
    eps: float

    @staticmethod
    def of(x: Tensor, weight: Tensor | None, eps: float) -> Norm:
        """The weight is copied, since FSDP frees it when its block ends."""
        with without_transforms():
            weight = None if weight is None else plain(weight).clone()
            return Norm(plain(x).reshape(-1, x.shape[-1]), weight, eps)

    def forward(self, rows: Tensor, places: Tensor) -> Tensor:
        rows = self._project(rows, places)
        return rows if self.weight is None else rows * self.weight.to(rows)

    def backward(self, rows: Tensor, places: Tensor) -> Tensor:
        return self._project(rows if self.weight is None else rows * self.weight.to(rows), places)

    def _project(self, rows: Tensor, places: Tensor) -> Tensor:
        """Apply the Jacobian of z = (x - μ) / σ, which is symmetric."""
        x = self.x[places.to(self.x.device)].to(rows)
        z, _, inverse = torch.native_layer_norm(x, x.shape[1:], None, None, self.eps)
        return (rows - rows.mean(1, keepdim=True) - z * (z * rows).mean(1, keepdim=True)) * inverse


class ResidualPath:
    """Finds the norms that read a sum, and whose result is a term of the next sum."""

    def __init__(self) -> None:
        self.norms: list[Norm] = []
        self.stream: Tensor | None = None  # the latest sum, as the closure has it
        self._latest: tuple[Norm, Tensor] | None = None  # a norm that read it, and the result

    def see(self, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any) -> None:
        """To be told of each operator."""
        if func is F.layer_norm and args[0] is self.stream and len(args[1]) == 1:
            assert self.stream is not None
            self._latest = Norm.of(self.stream, kwargs["weight"], kwargs["eps"]), result
        elif is_sum(func, args):
            if self._latest is not None and any(term is self._latest[1] for term in args):
                self.norms.append(self._latest[0])
                self._latest = None
            self.stream = result


def carry_forward(norms: Sequence[Norm], rows: Tensor, places: Tensor) -> Tensor:
    """Return P u for each row u."""
    for norm in norms:
        rows = norm.forward(rows, places)
    return rows


def carry_back(norms: Sequence[Norm], rows: Tensor, places: Tensor) -> list[Tensor]:
    """Return Pᵀc for each row c, along the last none, one, two and so on of the `norms`."""
    carried = [rows]
    for norm in reversed(norms):
        carried.append(norm.backward(carried[-1], places))
    return carried
