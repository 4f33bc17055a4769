"""A batch of directions and its linear algebra, none of which forms a vector of length d."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from .._stored import stored
from .pieces import Dense, Factored, Piece, assembled, joined
from .streams import working_dtype

Params = Mapping[int, Tensor]  # trainable parameters, by their position in the optimizer


@stored
@dataclass
class Directions:
    """`count` directions, zero on every parameter that has no piece.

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
        """The (count, other.count) matrix of inner products."""
        # Pieces with the same owners are summed on their device, then moved once.
        sums: dict[tuple[tuple[int, ...], tuple[int, ...], torch.device], Tensor] = {}
        for index, piece in self.pieces.items():
            if (partner := other.pieces.get(index)) is not None:
                products = piece.term_products(partner)
                key = (tuple(piece.owners), tuple(partner.owners), products.device)
                sums[key] = sums[key] + products if key in sums else products
        total = torch.zeros(self.count, other.count, dtype=torch.float64, device="cpu")
        for (rows, columns, _), products in sums.items():
            at = (torch.tensor(rows, device="cpu")[:, None], torch.tensor(columns, device="cpu"))
            total.index_put_(at, products.cpu().double(), accumulate=True)
        return total

    def norm(self) -> float:
        """The length of a single direction."""
        return math.sqrt(max(self.inner(self).item(), 0.0))

    def combine(self, coefficients: Tensor) -> Directions:
        """The single direction Σ coefficients[i] · self[i]."""
        return Directions(
            1,
            {
                index: piece.weighted(coefficients[piece.owners])
                for index, piece in self.pieces.items()
            },
        )

    def __add__(self, other: Directions) -> Directions:
        """The sum of two single directions."""
        return Directions.cat([self, other]).combine(torch.ones(2, device="cpu"))

    def __mul__(self, factor: float) -> Directions:
        return self.scaled(dict.fromkeys(self.pieces, factor))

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
        """A single direction with at most `rank` terms in each factored piece."""
        return Directions(
            1,
            {
                index: piece.truncated(rank) if isinstance(piece, Factored) else piece
                for index, piece in self.pieces.items()
            },
        )

    def like(self, params: Params) -> Directions:
        """On the devices and in the working dtypes of `params`, and zero elsewhere."""
        pieces = {}
        for index, piece in self.pieces.items():
            if (param := params.get(index)) is not None:
                tensors = [t.to(param.device, working_dtype(param)) for t in piece.tensors]
                pieces[index] = assembled(tensors, piece.owners)
        return Directions(self.count, pieces)

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for piece in self.pieces.values() for tensor in piece.tensors)
