"""Algorithms 4 and 6 find the subspace that nearby points span, and new directions outside it."""

from __future__ import annotations

import numpy as np

from ._bank import Array


class Subspace:
    """This is an orthonormal basis that grows a row at a time: a QR factorisation by insertion."""

    def __init__(self, dimension: int, capacity: int) -> None:
        self._rows = np.empty((capacity, dimension))
        self.size = 0

    @property
    def basis(self) -> Array:
        return self._rows[: self.size]

    def outside(self, vector: Array) -> Array:
        """Return the part of `vector` orthogonal to the subspace."""
        basis = self.basis
        return vector - (basis @ vector) @ basis

    def insert(self, vector: Array, threshold: float) -> bool:
        """Add `vector`'s direction, if its part outside the subspace is that long."""
        if self.size == len(self._rows):
            return False
        part = self.outside(vector)
        if part @ part <= threshold**2:
            return False
        part = self.outside(part)  # twice is enough to be orthogonal to rounding error
        self._rows[self.size] = part / np.sqrt(part @ part)
        self.size += 1
        return True
