"""Give the tangents that a step's directions inject, at each use of a parameter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._directions.batch import Directions, Params
from .._directions.pieces import Factored, Piece
from .duals import plus


class Tangents:
    """It says how the parameters move along one direction of a `vmap`, or None if they do not.

    `direction` is its number among those of `batches`. Only those in `running` are in the pass.
    """

    def __init__(
        self, batches: Sequence[Directions], params: Params, direction: Tensor, running: range
    ) -> None:
        self._params, self._direction, first = params, direction, 0
        self._batches = []
        for batch in batches:
            if first < running.stop and running.start < first + batch.count:
                self._batches.append((first, batch))
            first += batch.count
        self._selectors: dict[tuple[int, tuple[int, ...], torch.device, torch.dtype], Tensor] = {}

    def _pieces(self, index: int) -> Iterator[tuple[Piece, Tensor]]:
        """Yield each piece, with weights of 0 and 1 that pick this direction's terms."""
        for first, batch in self._batches:
            if (piece := batch.pieces.get(index)) is not None:
                like = piece.tensors[0]
                key = (first, tuple(piece.owners), like.device, like.dtype)
                if key not in self._selectors:
                    owners = first + torch.tensor(piece.owners, device="cpu")
                    self._selectors[key] = (
                        (owners == self._direction).to(like.dtype).to(like.device)
                    )
                yield piece, self._selectors[key]

    def whole(self, index: int) -> Tensor | None:
        total = None
        for piece, weights in self._pieces(index):
            total = plus(total, piece.flat(weights).view(self._params[index].shape))
        return total

    def through_linear(self, index: int, x: Tensor) -> Tensor | None:
        """Return the tangent of a linear layer's output, for a constant input `x`."""
        total = None
        for piece, weights in self._pieces(index):
            if isinstance(piece, Factored):
                term = (x @ piece.right.T.to(x) * weights.to(x)) @ piece.left.to(x)
            else:
                term = x @ piece.flat(weights).view(self._params[index].shape).T.to(x)
            total = plus(total, term)
        return total

    def rows(self, index: int, ids: Tensor) -> Tensor | None:
        """Return the tangent of an embedding's rows `ids`."""
        total = None
        for piece, weights in self._pieces(index):
            if isinstance(piece, Factored):
                term = (piece.left.T[ids] * weights) @ piece.right
            else:
                term = piece.flat(weights).view(self._params[index].shape)[ids]
            total = plus(total, term)
        return total
