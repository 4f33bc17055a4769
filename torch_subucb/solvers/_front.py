"""`minimize` and `least_squares` check their arguments, and wire a solver to the driver."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._checks import require_choice, require_count
from ._bank import Array, Bank, Guarded, Map
from ._descent import SlopeOracle
from ._driver import drive
from ._losses import softening
from ._methods import METHODS
from ._space import checked_bounds, within

NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError)
DEFAULT_ITERATIONS = 1000


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    method: str = "subspace-ucb",
    jvp: Callable[..., float] | None = None,
    *,
    args: tuple[Any, ...] = (),
    max_nfev: int | None = None,
    maxiter: int | None = None,
    bounds: Any = None,
    workers: int | Map | None = None,
    history: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    catch: tuple[type[Exception], ...] = NUMERICAL_FAILURES,
    **options: Any,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, with no gradient.

    Args:
        fun: Returns a number. NaN, infinity or None is a failed evaluation.
        x0: The start, a vector.
        method: "subspace-ucb" (the optimizer's defaults), "random-subspace" (Algorithm 1),
            "linear-ucb" (Algorithm 2), "practical-ucb" (Algorithm 3) or "ss-pounders".
        jvp: `jvp(x, v, *args)` is the slope along v. By default, finite differences.
        args: Passed on to `fun` and `jvp`.
        max_nfev: The most calls of `fun`. It is never exceeded.
        maxiter: The most iterations; 1,000 if neither limit is given.
        bounds: For "ss-pounders": a `Bounds`, or a (lower, upper) pair for each variable. No
            evaluation lies outside them.
        workers: A map-like callable, or a number of processes, for an iteration's points.
        history: An earlier `result.history`, or your own evaluations as {"x": ..., "fun": ...}.
            Its points cost nothing, and the best is the start.
        callback: As in `scipy.optimize.minimize`. It may raise StopIteration.
        progress: Show a progress bar, which needs tqdm.
        catch: Exceptions that count as a failed evaluation. Any other is raised again, with the
            result so far as its `.result`. Ctrl-C returns the result so far.
        options: The method's own, and SciPy's `maxfev`, `disp` and `tol`; see docs/solvers.md.

    Example:
        >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), np.zeros(3))
        >>> result.x.round(4)
        array([1., 1., 1.])
    """
    require_choice("method", method, tuple(METHODS))
    x, args = _checked_start(x0), args if isinstance(args, tuple) else (args,)
    options = _without_scipy_arguments(options)
    if (jac := options.pop("jac", None)) is not None:
        if not callable(jac) or jvp is not None:
            raise ValueError("jac must be a function, and cannot be given together with jvp.")
        gradient = lru_cache(1)(lambda key: np.asarray(jac(np.frombuffer(key).copy(), *args)))
        jvp = lambda x, v, *_: gradient(x.tobytes()) @ v  # noqa: E731
    if jvp is not None and method == "ss-pounders":
        raise ValueError('method="ss-pounders" uses values alone. Leave out jvp and jac.')
    sides = checked_bounds(bounds, len(x), pairs=True)
    if np.isfinite(sides).any() and method != "ss-pounders":
        raise ValueError(f'bounds is not supported by {method}. Use method="ss-pounders".')
    bank = Bank(Guarded(fun, args), sides, _budget(max_nfev, options), vector=False, catch=catch)
    oracle = SlopeOracle(bank, None if jvp is None else lambda x, v: jvp(x, v, *args))
    if bank.budget is None and maxiter is None:
        maxiter = DEFAULT_ITERATIONS
    with _pool(workers) as bank.map:
        return _solve(method, oracle, x, options, history, maxiter, callback, progress)


def least_squares(
    residuals: Callable[..., Any],
    x0: ArrayLike,
    max_nfev: int | None = None,
    *,
    loss: str | Callable[[Array], Array] = "linear",
    f_scale: float = 1.0,
    args: tuple[Any, ...] = (),
    maxiter: int | None = None,
    bounds: Any = None,
    workers: int | Map | None = None,
    history: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    catch: tuple[type[Exception], ...] = NUMERICAL_FAILURES,
    **options: Any,
) -> OptimizeResult:
    """Minimise the sum of squares of `residuals(x, *args)` by SS-POUNDers, from values alone.

    `max_nfev` is 100 (d + 1) by default. The result's `fun` is the sum of squares, and its
    `residuals` the vector. `bounds` is a `Bounds` or (lower, upper), as in SciPy's function of
    this name. So are `loss`, `f_scale`, `ftol`, `xtol` and `gtol`, though the tolerances are off by
    default. With a robust `loss`, `fun` is twice SciPy's `cost`. The rest are as in `minimize`.

    Example:
        >>> result = least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1.0])
        >>> result.x.round(4)
        array([1., 1.])
    """
    x, args = _checked_start(x0), args if isinstance(args, tuple) else (args,)
    options, sides = _without_scipy_arguments(options), checked_bounds(bounds, len(x), pairs=False)
    if options.pop("jac", None) is not None:
        warnings.warn("No jac is used: least_squares works from values alone.", stacklevel=2)
    budget, soften = _budget(max_nfev, options) or 100 * (len(x) + 1), softening(loss, f_scale)
    bank = Bank(Guarded(residuals, args), sides, budget, vector=True, catch=catch, soften=soften)
    oracle = SlopeOracle(bank, None)
    with _pool(workers) as bank.map:
        return _solve("ss-pounders", oracle, x, options, history, maxiter, callback, progress)


def _budget(max_nfev: int | None, options: dict[str, Any]) -> int | None:
    """`maxfev` is SciPy's other name for it."""
    if (other := options.pop("maxfev", None)) is not None and max_nfev not in (None, other):
        raise ValueError(f"max_nfev={max_nfev} and maxfev={other} name one limit. Give one.")
    if (budget := other if max_nfev is None else max_nfev) is not None:
        require_count("max_nfev", budget)
    return budget


@contextmanager
def _pool(workers: int | Map | None) -> Iterator[Map]:
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield map
    else:
        require_count("workers", 1 if workers == -1 else workers)
        with ProcessPoolExecutor(None if workers == -1 else workers) as pool:
            yield pool.map


def _solve(
    method: str,
    oracle: SlopeOracle,
    x: Array,
    options: dict[str, Any],
    history: Mapping[str, Any] | None,
    maxiter: int | None,
    callback: Callable[..., Any] | None,
    progress: bool,
) -> OptimizeResult:
    bank, start = oracle.bank, METHODS[method]
    x, display = within(x, bank.lower, bank.upper), options.pop("disp", False)
    require_count("maxiter", maxiter or 0, least=0)
    known = [
        p.name for p in inspect.signature(start).parameters.values() if p.kind is p.KEYWORD_ONLY
    ]
    for name in options:
        if name not in known:
            raise TypeError(f"{method} has no option {name!r}. Its options are {', '.join(known)}.")
    start(x, oracle, **options)  # checks the options before any evaluation is paid for
    if history is not None:
        bank.load(history)
    result = drive(
        partial(start, oracle=oracle, **options),
        bank,
        x,
        maxiter=maxiter,
        callback=callback,
        progress=progress,
        slopes_taken=lambda: oracle.calls,
    )
    if display:
        print(f"{result.message}\nf = {result.fun:.6g}, after {result.nit} iterations and ", end="")
        print(f"{result.nfev} evaluations.")
    return result


def _checked_start(x0: ArrayLike) -> Array:
    if np.iscomplexobj(x0):
        raise ValueError("x0 must be real.")
    x = np.array(x0, dtype=float, ndmin=1)
    if x.ndim != 1 or x.size == 0 or not np.isfinite(x).all():
        raise ValueError(
            f"x0 must be a non-empty vector of finite numbers. Its shape is {x.shape}."
        )
    return x


def _without_scipy_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """SciPy passes these to a custom method even when they are empty."""
    for name in ("constraints", "hess", "hessp"):
        value = options.pop(name, None)
        if value is not None and not (isinstance(value, tuple | list) and not value):
            raise ValueError(
                f"{name} is not supported: these solvers take bounds at most, and no Hessian."
            )
    if options.get("tol", 0) is None:
        del options["tol"]
    return options


subspace_ucb = partial(minimize, method="subspace-ucb")
random_subspace = partial(minimize, method="random-subspace")
linear_ucb = partial(minimize, method="linear-ucb")
practical_ucb = partial(minimize, method="practical-ucb")
ss_pounders = partial(minimize, method="ss-pounders")
