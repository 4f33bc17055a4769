"""Find the few directions that a function depends on, when a run stalls.

Secants to points a radius away are wrong by the function's curvature. Where the subspace has more
directions than matter, those errors pass for effects of the spare ones, and a model's step spends
itself on them. Tiny differences show which directions are real.
"""

from __future__ import annotations

import numpy as np

from .._directions.sketches import sketch_matrix
from ._bank import Array, Bank
from ._space import Space

GAP = 1e-7  # of the variables' size
INERT = 1e-6  # a singular value, as a share of the largest
SPARE = 2  # probes that must have added nothing
AT_ONCE = 4


def directions_that_matter(
    bank: Bank, space: Space, centre: int, most: int, seed: int
) -> Array | None:
    """Return orthonormal steps with every effect of the others, or None after `most` probes."""
    x, d = bank.points[centre].copy(), len(space.free)
    gap = GAP * float(np.abs(x / space.scale).max() or 1.0)
    probes = np.linalg.qr(sketch_matrix("gaussian", min(most, d), d, seed).numpy().T)[0].T
    found: list[int] = []
    for start in range(0, len(probes), AT_ONCE):
        found += bank.evaluate_all([space.moved(x, gap * u) for u in probes[start:][:AT_ONCE]])
        if not np.isfinite(bank.values[found]).all():
            return None
        effects = bank.outputs[found] - bank.outputs[centre]
        mixtures, sizes, _ = np.linalg.svd(effects, full_matrices=False)
        rank = int((sizes > INERT * sizes[0]).sum())
        if 0 < rank <= len(found) - min(SPARE, d - len(found) + 1):
            steps = space.steps_to(bank.points[found], x)
            return np.linalg.qr(steps.T @ mixtures[:, :rank])[0].T
    return None
