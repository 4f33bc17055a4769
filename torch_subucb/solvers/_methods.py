"""Give each method's options their defaults and their checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, get_args

import numpy as np

from .._checks import checked_sizes, require_choice, require_count, require_number, require_positive
from .._directions.sketches import SKETCHES
from .._rules.default import default_step
from .._rules.settings import Reading
from ._bank import Array
from ._convergence import Tolerances
from ._course import ss_pounders_iterations
from ._descent import Rule, SlopeOracle, line_search_descent, linear_ucb_descent, paper_rule
from ._driver import Iterations
from ._pounders import VARIANTS, Options
from ._space import FIRST_RADIUS, Space, checked_scale, typical_sizes

Sizes = int | Sequence[int]


def _searching(
    rule: Rule,
    default_size: Callable[[int], int | None],
    x: Array,
    oracle: SlopeOracle,
    *,
    directions: Sizes | None = None,
    window: int | None = None,
    ucb: bool = True,
    sketch: str = "gaussian",
    reading: str = "listing",
    seed: int = 0,
    tol: float = 1e-12,
) -> Iterations:
    require_choice("reading", reading, ("listing",) if rule is default_step else get_args(Reading))
    require_choice("sketch", sketch, SKETCHES)
    require_count("window", 1 if window is None else window)
    require_count("seed", seed, least=0)
    require_number("tol", tol)
    sizes = default_size(len(x)) if directions is None else checked_sizes(directions)
    return line_search_descent(
        x,
        oracle,
        rule,
        directions=sizes,
        window=window,
        ucb=ucb,
        sketch=sketch,
        reading=reading,
        seed=int(seed),
        tol=tol,
    )


def _linear(
    x: Array,
    oracle: SlopeOracle,
    *,
    step_size: Any = None,
    gradient_bound: Any = None,
    regulariser: float | None = None,
    window: int | None = None,
    tol: float = 0.0,
) -> Iterations:
    if step_size is None or gradient_bound is None:
        raise ValueError('method="linear-ucb" needs step_size and gradient_bound.')
    for size in () if callable(step_size) else np.atleast_1d(step_size):
        require_positive("step_size", size)
    if not callable(gradient_bound):
        require_positive("gradient_bound", gradient_bound)
    regulariser = 1 / len(x) if regulariser is None else regulariser
    window = min(len(x), 100) if window is None else window
    require_positive("regulariser", regulariser)
    require_count("window", window, least=0)
    require_number("tol", tol)
    return linear_ucb_descent(
        x,
        oracle,
        step_size=step_size,
        gradient_bound=gradient_bound,
        regulariser=regulariser,
        window=window,
        tol=tol,
    )


def _pounders(
    x: Array,
    oracle: SlopeOracle,
    *,
    variant: str = "ucb+random",
    directions: Sizes = 1,
    sketch: str = "gaussian",
    seed: int = 0,
    radius: float | None = None,
    tol: float = 1e-8,
    max_subspace: int = 150,
    x_scale: Any = None,
    noise: bool | float = False,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
) -> Iterations:
    bank = oracle.bank
    if x_scale is None:
        sizes = np.minimum(typical_sizes(x), bank.upper - bank.lower)
        sizes[sizes == 0] = sizes.max() or 1.0
        scale, size = sizes / sizes.max(), sizes.max()
    else:
        scale = checked_scale(x_scale, x)
        size = max(np.abs(x / scale).max(), 1.0)
    radius = FIRST_RADIUS * size if radius is None else radius
    if not isinstance(noise, bool | np.bool_):
        require_number("noise", noise)
    require_choice("variant", variant, VARIANTS)
    require_choice("sketch", sketch, SKETCHES)
    require_count("seed", seed, least=0)
    require_count("max_subspace", max_subspace)
    require_positive("radius", radius)
    require_positive("tol", tol)
    wanted = Tolerances(ftol or 0.0, xtol or 0.0, gtol or 0.0)
    for name, value in wanted._asdict().items():
        require_number(name, value)
    if any(wanted) and not bank.vector:
        raise TypeError("ftol, xtol and gtol are options of least_squares. Use tol.")
    options = Options(
        variant,
        checked_sizes(directions),
        sketch,
        int(seed),
        radius,
        tol * radius,
        max_subspace,
        rescale=x_scale is None,
        noise=None if isinstance(noise, bool | np.bool_) and noise else float(noise),
        tolerances=wanted if any(wanted) else None,
    )
    return ss_pounders_iterations(x, bank, Space(bank.lower, bank.upper, scale, size), options)


def _paper_size(dimension: int) -> int:
    return min(max(math.ceil(dimension / 100), 2), dimension)


METHODS: dict[str, Callable[..., Iterations]] = {
    "subspace-ucb": partial(_searching, default_step, lambda _: None),
    "random-subspace": partial(
        _searching, paper_rule(sufficient_decrease=0.5), _paper_size, ucb=False
    ),
    "linear-ucb": _linear,
    "practical-ucb": partial(_searching, paper_rule(), _paper_size),
    "ss-pounders": _pounders,
}
