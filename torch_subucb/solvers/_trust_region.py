"""The trust-region subproblem, solved exactly."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from ._bank import Array


def minimise_on_unit_ball(gradient: Array, hessian: Array) -> Array:
    """argmin g·z + ½ zᵀHz over ‖z‖ ≤ 1:  -(H + μI)⁻¹g, at the least μ ≥ max(0, -λ₁) that fits."""
    scale = max(np.abs(gradient).max(), np.abs(hessian).max())
    if scale == 0:
        return np.zeros_like(gradient)
    values, vectors = np.linalg.eigh(hessian / scale)
    g, floor = vectors.T @ gradient / scale, 1e-14  # curvature below the floor is rounding
    gaps = np.maximum(values - min(values[0], 0.0), floor)
    z = -g / gaps
    if z @ z > 1:
        shift = brentq(
            lambda t: 1 / np.linalg.norm(g / (gaps + t)) - 1,
            0,
            2 * np.linalg.norm(g),
            xtol=1e-30,
            rtol=1e-12,
            maxiter=500,
        )
        z = -g / (gaps + shift)
    elif values[0] < -floor:  # the hard case: reach the boundary along the lowest curvature
        z[0] = np.copysign(np.sqrt(1 - z[1:] @ z[1:]), z[0])
    return vectors @ z
