"""Minimise NumPy functions with the paper's solvers.

`subspace_ucb`, `random_subspace`, `linear_ucb`, `practical_ucb` and `ss_pounders` are the methods
of `minimize`, in the form that `scipy.optimize.minimize(..., method=...)` takes.
"""

from ._diagnostics import Diagnostics, alignment
from ._front import (
    least_squares,
    linear_ucb,
    minimize,
    practical_ucb,
    random_subspace,
    ss_pounders,
    subspace_ucb,
)

__all__ = [
    "Diagnostics",
    "alignment",
    "least_squares",
    "linear_ucb",
    "minimize",
    "practical_ucb",
    "random_subspace",
    "ss_pounders",
    "subspace_ucb",
]
