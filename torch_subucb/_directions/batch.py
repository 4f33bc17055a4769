"""Do linear algebra on a batch of directions, and never form a vector of length d."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

import torch
from torch import Tensor

from .._private import foreach
from .pieces import Dense, Factored, Piece, assembled, joined
from .streams import working_dtype

Params = Mapping[int, Tensor]  # trainable parameters, by their position in the optimizer


def gathered(
    parts: Iterable[tuple[list[int], list[int], Tensor]], height: int, width: int
) -> Tensor:
    """Return a float64 matrix on the CPU: the sum of blocks, each given with its rows and columns.

    Blocks in the same place are added on their device, which is then read once.
    """
    sums: dict[tuple[tuple[int, ...], tuple[int, ...], torch.device], Tensor] = {}
    for rows, columns, block in parts:
        if height == width == 1 and block.numel() > 1:
            rows, columns, block = [0], [0], block.sum().view(1, 1)
        key = (tuple(rows), tuple(columns), block.device)
        sums[key] = sums[key] + block if key in sums else block
    total = torch.zeros(height, width, dtype=torch.float64, device="cpu")
    for (down, across, _), block in sums.items():
        at = (torch.tensor(down, device="cpu")[:, None], torch.tensor(across, device="cpu"))
        total.index_put_(at, block.cpu().double(), accumulate=True)
    return total


@dataclass
class Directions:
    """It holds `count` directions, zero on every parameter that has no piece.

    Pieces live on their parameters' devices. Coefficients and inner products, which are
    small, are float64 on the CPU.
    """

    count: int
    pieces: dict[int, Piece]

    @staticmethod
    def from_matrix(matrix: Tensor, params: Params) -> Directions:
        """Split the rows of a (count, d) matrix in `parameters_to_vector` order."""
        blocks = matrix.split([param.numel() for param in params.values()], dim=1)
        owners = list(range(len(matrix)))
        pieces: dict[int, Piece] = {
            index: Dense(block.to(param.device, working_dtype(param)), owners)
            for (index, param), block in zip(params.items(), blocks, strict=True)
        }
        return Directions(len(matrix), pieces)

    @staticmethod
    def cat(batches: Sequence[Directions]) -> Directions:
        *offsets, count = accumulate((batch.count for batch in batches), initial=0)
        pieces = {}
        for index in sorted({index for batch in batches for index in batch.pieces}):
            holders = [n for n, batch in enumerate(batches) if index in batch.pieces]
            pieces[index] = joined(
                [batches[n].pieces[index] for n in holders], [offsets[n] for n in holders]
            )
        return Directions(count, pieces)

    def inner(self, other: Directions) -> Tensor:
        """Return the (count, other.count) matrix of inner products."""
        parts = (
            (piece.owners, partner.owners, piece.term_products(partner))
            for index, piece in self.pieces.items()
            if (partner := other.pieces.get(index)) is not None
        )
        return gathered(parts, self.count, other.count)

    def norm(self) -> float:
        """Return the length of a single direction."""
        return math.sqrt(max(self.inner(self).item(), 0.0))

    def combine(self, coefficients: Tensor) -> Directions:
        """Return the single direction Σ coefficients[i] · self[i]."""

        @cache  # so that a device gets one copy, not one for each piece
        def weights(owners: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
            return coefficients[list(owners)].to(dtype).to(device)

        pieces = {}
        for index, piece in self.pieces.items():
            like = piece.tensors[0]
            pieces[index] = piece.weighted(weights(tuple(piece.owners), like.device, like.dtype))
        return Directions(1, pieces)

    def __add__(self, other: Directions) -> Directions:
        """Return the sum of two single directions."""
        return Directions.cat([self, other]).combine(torch.ones(2, device="cpu"))

    def __mul__(self, factor: float) -> Directions:
        dense = {i: x for i, x in self.pieces.items() if isinstance(x, Dense) and factor}
        values = foreach("mul", [x.values for x in dense.values()], scalar=factor)
        others = self.scaled(dict.fromkeys(self.pieces.keys() - dense.keys(), factor))
        pieces = {i: Dense(x, dense[i].owners) for i, x in zip(dense, values, strict=True)}
        return Directions(self.count, pieces | others.pieces)

    def scaled(self, factors: Mapping[int, float]) -> Directions:
        """Scale each parameter's piece. Those with no factor, or a zero one, are dropped."""
        pieces = {
            index: piece if factor == 1 else piece.scaled(factor)
            for index, piece in self.pieces.items()
            if (factor := factors.get(index))
        }
        return Directions(self.count, pieces)

    def restricted(self, indices: Collection[int]) -> Directions:
        return self.scaled(dict.fromkeys(indices, 1.0))

    def select(self, start: int, stop: int) -> Directions:
        pieces: dict[int, Piece] = {}
        for index, piece in self.pieces.items():
            terms = [term for term, owner in enumerate(piece.owners) if start <= owner < stop]
            if terms:
                pieces[index] = piece.take(terms, [piece.owners[term] - start for term in terms])
        return Directions(stop - start, pieces)

    def truncated(self, rank: int) -> Directions:
        """Return a single direction with at most `rank` terms in each factored piece."""
        return Directions(
            1,
            {
                index: piece.truncated(rank) if isinstance(piece, Factored) else piece
                for index, piece in self.pieces.items()
            },
        )

    def like(self, params: Params) -> Directions:
        """Return them on the devices and in the working dtypes of `params`, and zero elsewhere."""
        pieces = {}
        for index, piece in self.pieces.items():
            if (param := params.get(index)) is not None:
                tensors = [t.to(param.device, working_dtype(param)) for t in piece.tensors]
                pieces[index] = assembled(tensors, piece.owners)
        return Directions(self.count, pieces)

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for piece in self.pieces.values() for tensor in piece.tensors)
