"""Interpolate by the quadratic whose Hessian has the least Frobenius norm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from ._bank import Array

POISEDNESS = 1e-3  # θ₂: how much a further point must add to be used


@dataclass
class Quadratics:
    """Output i has the model z ↦ jacobian[i]·z + ½ Σⱼ multipliers[j, i] (points[j]·z)²."""

    jacobian: Array
    points: Array
    multipliers: Array

    def hessian(self, weights: Array) -> Array:
        """Return Σ weights[i] · (the Hessian of model i), without forming those."""
        return (self.points.T * (self.multipliers @ weights)) @ self.points


def interpolate(points: Array, changes: Array) -> Quadratics:
    """Return models that are zero at the origin and equal `changes` at `points`.

    The first k of the points, in k dimensions, must form a lower triangular matrix, as a QR
    factorisation leaves them. Of the others, those that would be ill-poised are left out.
    """
    k = points.shape[1]
    base, extra = points[:k], points[k:]
    multipliers = np.zeros_like(changes)
    if len(extra):
        # The multipliers must cancel on linear functions. These rows span all that do.
        null = np.hstack(
            [-solve_triangular(base, extra.T, lower=True, trans="T").T, np.eye(len(extra))]
        )
        kernel = np.square(points @ points.T) / 2
        reduced, size = null @ kernel @ null.T, np.linalg.norm(null, axis=1)
        scaled = reduced / np.outer(size, size)
        if scaled.diagonal().max() > POISEDNESS**2:
            factor, order, rank, _ = lapack.dpstrf(scaled, tol=POISEDNESS**2, lower=1)
            rows = (null / size[:, None])[order[:rank] - 1]
            multipliers = rows.T @ cho_solve((factor[:rank, :rank], True), rows @ changes)
            changes = changes - kernel @ multipliers
    return Quadratics(solve_triangular(base, changes[:k], lower=True).T, points, multipliers)
