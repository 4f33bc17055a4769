"""Hold one parameter's share of a batch of directions.

A piece is a list of terms, each shaped like the parameter, and `owners` names the direction
each term belongs to. A direction is the sum of its terms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

DENSE_LIMIT = 2**16  # elements; a larger tensor's directions are factored


def matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    """Return the matrix a tensor is viewed as: rows by the rest, or near square for a vector."""
    size = math.prod(shape)
    if len(shape) >= 2 and 1 < shape[0] < size:
        return shape[0], size // shape[0]
    if len(shape) == 2:
        return shape[0], shape[1]
    rows = next(n for n in range(max(math.isqrt(size), 1), 0, -1) if size % n == 0)
    return rows, size // rows


def is_factored(param: Tensor) -> bool:
    """Return whether factors are much smaller than a dense copy of `param`."""
    return param.numel() > DENSE_LIMIT and min(matrix_shape(param.shape)) > 32


def _rows(matrix: Tensor, rows: list[int]) -> Tensor:
    """Return a copy of these ascending rows. A list as an index would be uploaded to the device."""
    whole = rows[-1] - rows[0] + 1 == len(rows)
    return matrix[rows[0] : rows[-1] + 1].clone() if whole else matrix[rows]


@dataclass
class Dense:
    """It holds terms written out in full, as the rows of `values`."""

    values: Tensor  # (terms, numel)
    owners: list[int]

    def term_products(self, other: Piece) -> Tensor:
        if isinstance(other, Factored):
            return other.term_products(self).T
        return self.values @ other.values.T

    def weighted(self, weights: Tensor) -> Dense:
        """Return one direction: the terms summed with these weights."""
        return Dense((weights.to(self.values) @ self.values)[None], [0])

    def scaled(self, factor: float) -> Dense:
        return Dense(self.values * factor, self.owners)

    def take(self, terms: list[int], owners: list[int]) -> Dense:
        return Dense(_rows(self.values, terms), owners)

    def flat(self, weights: Tensor) -> Tensor:
        return weights.to(self.values) @ self.values

    def added_to(self, matrix: Tensor, rows: slice) -> Tensor:
        """Return `matrix`, which holds these rows of the parameter, plus the terms."""
        return matrix + self.values.view(-1, matrix.shape[1])[rows]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.values,)


@dataclass
class Factored:
    """It holds rank-one terms: the outer products of the rows of `left` and `right`."""

    left: Tensor  # (terms, rows)
    right: Tensor  # (terms, columns)
    owners: list[int]

    def term_products(self, other: Piece) -> Tensor:
        if isinstance(other, Dense):
            matrices = other.values.view(-1, self.left.shape[1], self.right.shape[1])
            return ((self.left @ matrices) * self.right).sum(-1).T
        # <u vᵀ, a bᵀ> = (u·a)(v·b)
        return (self.left @ other.left.T) * (self.right @ other.right.T)

    def weighted(self, weights: Tensor) -> Factored:
        left = self.left * weights.to(self.left)[:, None]
        return Factored(left, self.right, [0] * len(self.owners))

    def scaled(self, factor: float) -> Factored:
        if self.right.numel() < self.left.numel():
            return Factored(self.left, self.right * factor, self.owners)
        return Factored(self.left * factor, self.right, self.owners)

    def take(self, terms: list[int], owners: list[int]) -> Factored:
        return Factored(_rows(self.left, terms), _rows(self.right, terms), owners)

    def flat(self, weights: Tensor) -> Tensor:
        return ((self.left.T * weights.to(self.left)) @ self.right).flatten()

    def added_to(self, matrix: Tensor, rows: slice) -> Tensor:
        return torch.addmm(matrix, self.left[:, rows].T, self.right)

    def truncated(self, rank: int) -> Factored:
        """Return the `rank` largest terms."""
        if len(self.owners) <= rank:
            return self
        sizes = self.left.norm(dim=1) * self.right.norm(dim=1)
        terms = sorted(sizes.topk(rank).indices.tolist())
        return self.take(terms, [self.owners[term] for term in terms])

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.left, self.right


Piece = Dense | Factored


def outer(left: Tensor, right: Tensor, param: Tensor) -> Piece:
    """Return the one direction Σ leftᵢ rightᵢᵀ, in the form that `param`'s directions take."""
    if is_factored(param):
        return Factored(left, right, [0] * len(left))
    return Dense((left.T @ right).view(1, -1), [0])


def as_piece(values: Tensor, param: Tensor) -> Piece:
    """Return the one direction that has these values, of shape (1, elements), in that form too."""
    if not is_factored(param):
        return Dense(values, [0])
    matrix = values.view(matrix_shape(param.shape))
    eye = torch.eye(min(matrix.shape), dtype=matrix.dtype, device=matrix.device)
    return outer(eye, matrix, param) if len(eye) == len(matrix) else outer(matrix.T, eye, param)


def joined(pieces: Sequence[Piece], offsets: Sequence[int]) -> Piece:
    """Return the terms of all `pieces`, which are of one kind, with each one's owners shifted."""
    owners = [
        owner + offset
        for piece, offset in zip(pieces, offsets, strict=True)
        for owner in piece.owners
    ]
    groups = zip(*(piece.tensors for piece in pieces), strict=True)
    tensors = [group[0] if len(group) == 1 else torch.cat(group) for group in groups]
    return assembled(tensors, owners)


def assembled(tensors: Sequence[Tensor], owners: list[int]) -> Piece:
    if len(tensors) == 1:
        return Dense(tensors[0], owners)
    return Factored(tensors[0], tensors[1], owners)
