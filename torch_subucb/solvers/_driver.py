"""Run a solver's iterations: budget, callback, progress, interruptions and the result."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._extras import require
from ._bank import Array, Bank, BudgetSpent

MESSAGES = {  # a result's `status` is the position here
    "converged": "No decrease could be found along any variable, or by a model of them all.",
    "max_nfev": "The budget of evaluations is spent.",
    "maxiter": "The limit on iterations is reached.",
    "callback": "The callback raised StopIteration.",
    "interrupted": "Interrupted from the keyboard.",
    "failed": "The function or its slopes are not finite near the best point.",
    "exception": "An exception was raised.",
    "noisy": "The function is noisy or rough at the best point, which may be no minimum. "
    "SS-POUNDers goes on with noise=True.",
}


@dataclass
class Iteration:
    origin: Array  # where the slopes were measured
    directions: Array  # a row for each
    x: Array
    fun: float


Iterations = Generator[Iteration, None, str]  # returns a key of MESSAGES


def drive(
    solver: Callable[[Array], Iterations],
    bank: Bank,
    x0: Array,
    *,
    maxiter: int | None,
    callback: Callable[..., Any] | None,
    progress: bool,
    slopes_taken: Callable[[], int] = int,
) -> OptimizeResult:
    """Start `solver` from the best point known."""
    iterations = 0

    def result(reason: str) -> OptimizeResult:
        best = bank.best if bank.size and bank.inside(bank.points[bank.best]) else None
        found = OptimizeResult(
            x=x0 if best is None else bank.points[best].copy(),
            fun=math.nan if best is None else float(bank.values[best]),
            success=reason == "converged",
            status=list(MESSAGES).index(reason),
            reason=reason,
            message=MESSAGES[reason],
            nit=iterations,
            nfev=bank.spent,
            njev=slopes_taken(),
            history=bank.history(),
        )
        if bank.vector and best is not None:
            found.update(residuals=bank.residuals[best], cost=found.fun / 2)
        return found

    with ExitStack() as stack:
        bar = None
        if progress:
            require("finetune", "tqdm")
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(total=bank.budget, unit="evaluation"))
        try:
            bank.evaluate(x0)
            if not np.isfinite(bank.values[bank.inside(bank.points)]).any():
                raise ValueError("The function is not finite at x0.")
            steps = solver(bank.points[bank.best].copy())
            for _ in count() if maxiter is None else range(maxiter):
                try:
                    step = next(steps)
                except StopIteration as stop:
                    return result(stop.value)
                iterations += 1
                if bar is not None:
                    bar.set_postfix_str(f"f = {step.fun:.6g}", refresh=False)
                    bar.update(bank.spent - bar.n)
                if callback is not None and _asks_to_stop(callback, step, iterations, bank.spent):
                    return result("callback")
            return result("maxiter")
        except BudgetSpent:
            return result("max_nfev")
        except KeyboardInterrupt:
            return result("interrupted")
        except Exception as error:
            error.result = result("exception")  # type: ignore[attr-defined]
            error.add_note(
                "The best point and the history so far are in this exception's `.result`."
            )
            raise


def _asks_to_stop(callback: Callable[..., Any], step: Iteration, nit: int, nfev: int) -> bool:
    """Call back as SciPy does: with x, or with more if the parameter is `intermediate_result`."""
    try:
        detailed = "intermediate_result" in inspect.signature(callback).parameters
    except ValueError:  # some built-ins have no signature
        detailed = False
    try:
        if detailed:
            arrays = {name: getattr(step, name).copy() for name in ("x", "origin", "directions")}
            callback(intermediate_result=OptimizeResult(**arrays, fun=step.fun, nit=nit, nfev=nfev))
        else:
            callback(step.x.copy())
    except StopIteration:
        return True
    return False
