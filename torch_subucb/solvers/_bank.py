"""Every evaluation of the user's function goes through here, once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Map = Callable[[Any, Any], Iterable[Any]]
HISTORY_VERSION = 1


class BudgetSpent(Exception):
    pass


@dataclass
class Guarded:
    """This is the user's function, in a form that can go to another process.

    It returns what it raises.
    """

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        try:
            return self.function(x.copy(), *self.args)
        except Exception as error:
            return error


class Bank:
    """It holds the points evaluated so far. A failed evaluation has an infinite value.

    `outputs` has a row for each point: its residuals, or its value if the function is scalar.
    Residuals pass through `soften` first, so that their squares sum to a robust loss.
    """

    def __init__(
        self,
        function: Guarded,
        bounds: tuple[Array, Array],
        budget: int | None,
        *,
        vector: bool,
        catch: tuple[type[Exception], ...],
        soften: Callable[[Array], Array] | None = None,
    ) -> None:
        self._function, self.budget, self.vector, self._catch = function, budget, vector, catch
        (self.lower, self.upper), dimension = bounds, len(bounds[0])
        self.map: Map = map
        self.first_value = math.inf  # the first finite one
        self._points, self._values = np.empty((16, dimension)), np.empty(16)
        self._outputs = np.empty((16, 0))
        self._index: dict[int, list[int]] = {}  # by the hash of a point
        self.size = self.spent = 0
        self._soften, self._raw = soften, dict[int, Array]()
        self._fits_32_bits = True

    @property
    def is_coarse(self) -> bool:
        """Return whether several outputs all fit in float32, as if it computes in that."""
        return self._fits_32_bits and self.size > 1

    @property
    def residuals(self) -> Array:
        """Return the residuals as the function gave them."""
        rows = self.outputs.copy()
        for index, row in self._raw.items():
            rows[index] = row
        return rows

    @property
    def points(self) -> Array:
        return self._points[: self.size]

    @property
    def values(self) -> Array:
        return self._values[: self.size]

    @property
    def outputs(self) -> Array:
        return self._outputs[: self.size]

    @property
    def best(self) -> int:
        """Return the best of the points within the bounds. A history may hold others."""
        return int(np.where(self.inside(self.points), self.values, np.inf).argmin())

    def inside(self, points: Array) -> Any:
        return ((self.lower <= points) & (points <= self.upper)).all(-1)

    def _find(self, x: Array) -> tuple[int | None, list[int]]:
        bucket = self._index.setdefault(hash((x + 0.0).tobytes()), [])  # + 0.0 turns -0.0 into 0.0
        return next((i for i in bucket if np.array_equal(self._points[i], x)), None), bucket

    def evaluate(self, x: Array) -> int:
        """Return the index of `x`, which is evaluated if it is new."""
        return self.evaluate_all([x])[0]

    def evaluate_all(self, points: Sequence[Array]) -> list[int]:
        """Return their indices.

        The new ones go to the workers together, as far as the budget reaches.
        """
        new = list({(x + 0.0).tobytes(): x for x in points if self._find(x)[0] is None}.values())
        allowed = new if self.budget is None else new[: self.budget - self.spent]
        spread = self.map if len(allowed) > 1 else map
        raised = None
        for x, output in zip(allowed, self._paid_for(allowed, spread), strict=True):
            if not isinstance(output, Exception):
                self._store(x, output)
            elif isinstance(output, self._catch) and self.size:
                self._store(x, None)
            elif spread is map:
                raise output
            else:  # the other workers' results are paid for, so they are kept first
                raised = raised or output
        if raised is not None:
            raise raised
        if len(allowed) < len(new):
            raise BudgetSpent
        return [index for x in points if (index := self._find(x)[0]) is not None]

    def _paid_for(self, points: list[Array], spread: Map) -> Iterator[Any]:
        """Return their outputs.

        An evaluation counts once it is begun, even if Ctrl-C cuts it off.
        """
        for together in [[x] for x in points] if spread is map else [points]:
            self.spent += len(together)
            yield from spread(self._function, together)

    def value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return math.inf
        index = self.evaluate(x)
        return float(self._values[index])

    def _checked(self, output: Any) -> Array | None:
        """Return the output as a row, or None if the evaluation failed."""
        if output is None:
            return None
        if np.iscomplexobj(output):
            raise ValueError("The function must return real numbers, not complex ones.")
        row = np.asarray(output, dtype=float)
        if not self.vector and row.size != 1:
            raise ValueError(
                f"fun must return a scalar, not shape {row.shape}. For residuals use least_squares."
            )
        if self.vector and (row.ndim > 1 or row.size == 0):
            raise ValueError(f"residuals must return a non-empty 1-D array, not shape {row.shape}.")
        if not np.isfinite(row).all():
            return None
        if (width := self._outputs.shape[1]) not in (0, row.size):
            raise ValueError(f"residuals returned {row.size} values, and {width} before.")
        return row.reshape(-1)

    def _store(self, x: Array, output: Any) -> int:
        row, index = self._checked(output), self.size
        if index == len(self._values):
            self._points, self._values, self._outputs = (
                np.concatenate([array, np.empty_like(array)])
                for array in (self._points, self._values, self._outputs)
            )
        if row is not None and not self._outputs.shape[1]:
            self._outputs = np.full((len(self._values), len(row)), np.nan)
        with np.errstate(over="ignore"):
            self._fits_32_bits &= row is None or np.array_equal(row, row.astype(np.float32))
            if row is not None and self._soften is not None:
                self._raw[index], row = row.copy(), self._soften(row)
            self._points[index], self._outputs[index] = x, np.nan if row is None else row
            self._values[index] = math.inf if row is None else row @ row if self.vector else row[0]
        if not math.isfinite(self.first_value):
            self.first_value = float(self._values[index])
        self._find(x)[1].append(index)
        self.size += 1
        return index

    def history(self) -> dict[str, Any]:
        """Return arrays that `numpy.savez` can store, and `load` takes back."""
        history = {"version": HISTORY_VERSION, "x": self.points.copy(), "fun": self.values.copy()}
        return history | {"residuals": self.residuals} if self.vector else history

    def load(self, history: Mapping[str, Any]) -> None:
        """Load a `history()`, or lists of the user's own evaluations."""
        name = "residuals" if self.vector else "fun"
        if not isinstance(history, Mapping) or "x" not in history or name not in history:
            raise ValueError(
                f'history must map "x" and "{name}" to arrays, as result.history does.'
            )
        if history.get("version", HISTORY_VERSION) > HISTORY_VERSION:
            raise ValueError("This history was saved by a newer torch-subucb. Upgrade it.")
        dimension = self._points.shape[1]
        try:
            points, outputs = np.asarray(history["x"], dtype=float), list(history[name])
        except (TypeError, ValueError):
            raise ValueError(f'history\'s "x" and "{name}" need a row for each point.') from None
        if points.ndim == 1 and (dimension == 1 or not len(points)):
            points = points.reshape(-1, dimension)
        if points.shape != (len(outputs), dimension):
            raise ValueError(
                f"history has points of shape {points.shape} and {len(outputs)} of {name}. "
                f"Each needs a row for each evaluation, and the points {dimension} columns."
            )
        is_finite = np.isfinite(points).all(1)
        if not is_finite.all():
            raise ValueError(f"history's point {is_finite.argmin()} is not finite.")
        for x, output in zip(points, outputs, strict=True):
            if self._find(x)[0] is None:
                self._store(x, output if np.size(output) else None)
