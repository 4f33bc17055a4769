"""Solve the confidence subproblem exactly, in the window's coordinates.

    maximise  gᵀs + √λ U ‖s‖_{C⁻¹}  over ‖s‖ = 1,    C = λI + W Wᵀ,  g = C⁻¹ W r.

The objective is the support function of the ellipsoid g + √λ U C^(-1/2) B, so the maximiser
points at the ellipsoid's farthest point y from the origin. Along an eigenvector of W Wᵀ with
eigenvalue σ the squared semi-axis is a = λU²/(λ + σ); it is U² outside the window's span.
Stationarity gives yᵢ = gᵢ ν/(ν - aᵢ), where ν ≥ max a solves the secular equation

    Σ aᵢ gᵢ² / (ν - aᵢ)² = 1.

In the hard case the sum is below 1 already at ν = max a, and the slack goes to a longest axis.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy.optimize import brentq
from torch import Tensor


@dataclass
class Maximiser:
    """s ∝ W · coefficients + fresh · z, for any unit z orthogonal to the window."""

    coefficients: Tensor
    fresh: float


def spectrum(gram: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Return the eigenpairs of a Gram matrix that stand above its rounding error, ascending."""
    values, vectors = torch.linalg.eigh(gram)
    kept = values > tolerance * values[-1].clamp_min(0)
    return values[kept], vectors[:, kept]


def maximise_confidence(
    values: Tensor,
    vectors: Tensor,
    responses: Tensor,
    *,
    regulariser: float,
    bound: float,
    dimension: int,
) -> Maximiser:
    """Solve the subproblem from the `spectrum` of WᵀW, for λ = `regulariser`, U = `bound`."""
    to_coefficients = vectors / values.sqrt()  # W · this is an orthonormal basis of the span
    g = values.sqrt() * (vectors.T @ responses) / (regulariser + values)
    spanned = len(values) >= dimension
    scale = max(bound, g.norm().item()) or 1.0
    g, bound = g / scale, bound / scale
    if bound < 1e-14 and g.any():
        return Maximiser(to_coefficients @ g, 0.0)

    bound = bound or 1.0
    axes = regulariser * bound**2 / (regulariser + values)
    longest = axes[0].item() if spanned else bound**2
    gaps = longest - axes if spanned else bound**2 * values / (regulariser + values)
    pull = axes.sqrt() * g

    def unit_point(shift: float) -> Tensor:
        """Return the point of the unit ball that maps to y, at ν = longest + shift."""
        return torch.where(pull == 0, 0.0, pull / (gaps + shift))

    shift, slack = 0.0, 1 - unit_point(0.0).square().sum().item()
    if slack < 0:  # 1/‖e‖ is nearly linear in the shift, and passes 1 before ‖pull‖
        upper = 2 * pull.norm().item()
        shift = brentq(
            lambda t: 1 / unit_point(t).norm().item() - 1, 0, upper, xtol=1e-300, maxiter=2000
        )
    y = g + axes.sqrt() * unit_point(shift)
    rest = math.sqrt(longest * max(slack, 0.0))
    if spanned:
        y[0] += rest
    return Maximiser(to_coefficients @ y, 0.0 if spanned else rest)
