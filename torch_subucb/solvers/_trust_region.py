"""Solve the trust-region subproblem, exactly on a ball and closely within bounds."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq, nnls

from ._bank import Array

BISECTIONS = 8


def _diagonalised(gradient: Array, hessian: Array) -> tuple[Array, Array, Array]:
    """Return the model's gradient and curvatures along its axes at unit scale, and the axes."""
    scale = max(np.abs(gradient).max(), np.abs(hessian).max()) or 1.0
    values, vectors = np.linalg.eigh(hessian / scale)
    return vectors.T @ gradient / scale, values, vectors


def _minimise_on_ball(g: Array, values: Array) -> Array:
    """Return -(H + μI)⁻¹g for a diagonal H, at the least μ ≥ max(0, -λ₁) in the unit ball."""
    floor = 1e-14  # curvature below it is rounding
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
    return z


def minimise_in_box(
    gradient: Array, hessian: Array, basis: Array | None, lower: Array, upper: Array
) -> Array:
    """Return argmin g·z + ½ zᵀHz over ‖z‖ ≤ 1 and lower ≤ z @ basis ≤ upper, which z = 0 satisfies.

    Where a bound matters, H + μI is made positive definite, and μ is bisected until the convex
    problem's solution fits in the ball.
    """
    g, values, vectors = _diagonalised(gradient, hessian)
    z = vectors @ _minimise_on_ball(g, values)
    basis = np.eye(len(z)) if basis is None else basis
    if ((lower <= z @ basis) & (z @ basis <= upper)).all():
        return z
    normals, limits = np.hstack([basis, -basis]).T, np.concatenate([lower, -upper])
    normals, limits = normals[limits > -1] @ vectors, limits[limits > -1]
    gaps = np.maximum(values - min(values[0], 0.0), 0.0)
    low, high = 1e-12, max(2 * float(np.linalg.norm(g)), 1e-12)
    z = _minimise_on_polyhedron(g, gaps + high, normals, limits)
    for _ in range(BISECTIONS):
        shift = np.sqrt(low * high)
        found = _minimise_on_polyhedron(g, gaps + shift, normals, limits)
        if found @ found <= 1 and (normals @ found >= limits - 1e-9).all():
            z, high = found, shift
        else:
            low = shift
    return vectors @ z


def _minimise_on_polyhedron(g: Array, curvatures: Array, normals: Array, limits: Array) -> Array:
    """Return argmin g·z + ½ Σ curvatures z² with normals @ z ≥ limits.

    It is a least-distance problem, which Lawson and Hanson reduce to non-negative least squares.
    """
    root, free = np.sqrt(curvatures), -g / curvatures
    size = float(np.linalg.norm(free * root))  # z = 0 is this far from the free minimum
    if size == 0 or not len(limits):
        return free
    system = np.vstack([(normals / root).T, (limits - normals @ free) / size])
    system /= np.maximum(np.linalg.norm(system, axis=0), 1e-300)
    target = np.eye(len(system))[-1]
    misfit = system @ nnls(system, target, maxiter=30 * len(limits))[0] - target
    return free - size * misfit[:-1] / misfit[-1] / root
