"""CUTEst problems, from sif2jax."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from .more_wild import Array, Problem

jax.config.update("jax_enable_x64", True)

from sif2jax import cutest, unconstrained_minimisation_problems  # noqa: E402

# Nonlinear equations, with the settings that give each about 100 variables.
MIDSCALE: dict[str, dict[str, int]] = {
    "ARGLALE": {"N": 100, "M": 400},
    "ARGLBLE": {"N": 100, "M": 400},
    "ARGTRIG": {"n": 100},
    "ARTIF": {"n": 102, "n_eq": 100},
    "BDVALUES": {"NDP": 102},
    "BRATU2DT": {"P": 12},
    "CHANDHEQ": {},
    "DRCAVTY1": {"M": 10},
    "EXTROSNBNE": {"n": 100, "m": 99},
    "FREURONE": {"n": 100, "m": 198},
    "INTEGREQ": {"n": 100},
    **{f"LUKSAN{number}": {} for number in (11, 12, 13, 14, 15, 16, 17, 21, 22)},
    "MANCINONE": {},
    "OSCIGRNE": {"n": 100},
    "VARDIMNE": {"N": 100},
}


def midscale(name: str) -> Problem:
    """Variables that their bounds fix are taken out. Other bounds are ignored."""
    problem = getattr(cutest, name)(**MIDSCALE[name])
    start = np.array(problem.y0, dtype=float)
    free = np.ones(len(start), dtype=bool)
    if problem.bounds is not None:
        lower, upper = map(np.asarray, problem.bounds)
        free, start = lower != upper, np.where(lower == upper, lower, start)
    equations = jax.jit(lambda y: ravel_pytree(problem.constraint(y)[0])[0])

    def residuals(x: Array) -> Array:
        y = start.copy()
        y[free] = x
        return np.array(equations(y))

    return residuals, start[free]


def unconstrained(smallest: int, largest: int) -> dict[str, Any]:
    found = {p.name: p for p in unconstrained_minimisation_problems}
    return {name: p for name, p in sorted(found.items()) if smallest <= p.y0.size <= largest}


def objective(problem: Any) -> tuple[Callable[[Array], Any], Callable[[Array], Any], Array]:
    """The function, its gradient and the start."""

    def value(y: Any) -> Any:
        return problem.objective(y, problem.args)

    return jax.jit(value), jax.jit(jax.grad(value)), np.array(problem.y0, dtype=float)
