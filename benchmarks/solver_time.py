"""Each least-squares solver's own time per evaluation, on Broyden's tridiagonal function."""

from __future__ import annotations

import contextlib
import io
import time
import warnings

import numpy as np

from .common import print_table
from .peers import DEFAULT, SOLVERS
from .problems.more_wild import Array


def broyden(x: Array) -> Array:
    """One more residual keeps the minimum above zero, so that no solver stops early."""
    padded = np.pad(x, 1)
    return np.append((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1, x @ x / len(x))


def measure(solver: str, dimension: int, budget: int) -> tuple[float, float]:
    """Seconds per evaluation, and the lowest value as a share of the first."""
    values: list[float] = []

    def counted(x: Array) -> Array:
        r = broyden(x)
        values.append(r @ r)
        return r

    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        SOLVERS[solver](counted, -np.ones(dimension), budget, 0)
    return (time.perf_counter() - began) / len(values), min(values) / values[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = [(solver, 100, 3) for solver in (DEFAULT, "POUNDers", "DFO-LS", "DFBGN, p = d")]
    rows = []
    for solver, d, units in [*cases, (DEFAULT, 1000, 2)]:
        seconds, share = measure(solver, d, units * (d + 2))
        rows.append([solver, d, units * (d + 2), f"{1e3 * seconds:.1f}", f"{share:.1e}"])
    print_table(["solver", "d", "budget", "ms per evaluation", "f / f₀"], rows)
