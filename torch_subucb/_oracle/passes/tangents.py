"""The tangents that a step's directions inject, at each use of a parameter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._directions.batch import Directions, Params
from ..._directions.pieces import Factored, Piece
from ..duals import plus


class Tangents:
    """How the parameters move along one direction of a `vmap`. None means that they do not.

    `direction` is its number, where those of `batches` begin at `first`. Only the directions in
    `running` are in the pass.
    """

    def __init__(
        self,
        batches: Sequence[Directions],
        first: int,
        params: Params,
        direction: Tensor,
        running: range,
    ) -> None:
        self._params, self._numbers = params, {direction.device: direction}
        self._batches = []
        for batch in batches:
            if first < running.stop and running.start < first + batch.count:
                self._batches.append((first, batch))
            first += batch.count
        self._selectors: dict[tuple[int, tuple[int, ...], torch.device, torch.dtype], Tensor] = {}

    def is_direction(self, numbers: int | Tensor, device: torch.device) -> Tensor:
        if device not in self._numbers:
            self._numbers[device] = next(iter(self._numbers.values())).to(device)
        return self._numbers[device] == numbers

    def _pieces(self, index: int) -> Iterator[tuple[Piece, Tensor, Tensor | None]]:
        """Each piece, with 0/1 weights that pick this direction's terms.

        A batch of one direction is computed once, outside the `vmap`, and gated afterwards.
        """
        for first, batch in self._batches:
            if (piece := batch.pieces.get(index)) is not None:
                like = piece.tensors[0]
                key = (first, tuple(piece.owners), like.device, like.dtype)
                if key not in self._selectors:
                    owners = 0 if batch.count == 1 else torch.tensor(key[1], device=like.device)
                    self._selectors[key] = self.is_direction(first + owners, like.device).to(
                        like.dtype
                    )
                if batch.count == 1:
                    yield piece, like.new_ones(len(piece.owners)), self._selectors[key]
                else:
                    yield piece, self._selectors[key], None

    def whole(self, index: int) -> Tensor | None:
        total = None
        for piece, weights, gate in self._pieces(index):
            total = plus(total, _gated(piece.flat(weights).view(self._params[index].shape), gate))
        return total

    def through_linear(self, index: int, x: Tensor, *, transposed: bool) -> Tensor | None:
        """The tangent of a linear layer's output, for a constant input `x`."""
        total = None
        for piece, weights, gate in self._pieces(index):
            if isinstance(piece, Factored):
                inner, outer = piece.tensors if transposed else piece.tensors[::-1]
                term = ((x @ inner.T.to(x)) * weights.to(x)) @ outer.to(x)
            else:
                matrix = piece.flat(weights).view(self._params[index].shape).to(x)
                term = x @ (matrix if transposed else matrix.T)
            total = plus(total, _gated(term, gate))
        return total

    def rows(self, index: int, ids: Tensor) -> Tensor | None:
        """The tangent of an embedding lookup."""
        total = None
        for piece, weights, gate in self._pieces(index):
            if isinstance(piece, Factored):
                term = (piece.left.T[ids] * weights) @ piece.right
            else:
                term = piece.flat(weights).view(self._params[index].shape)[ids]
            total = plus(total, _gated(term, gate))
        return total


def _gated(term: Tensor, gate: Tensor | None) -> Tensor:
    return term if gate is None else term * gate.to(term.dtype)
