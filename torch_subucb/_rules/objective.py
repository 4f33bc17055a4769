"""Define the function a step minimises, as seen from the current point."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._constants import STEP
from .._directions.batch import Directions, Params, gathered
from .._directions.pieces import Dense
from .._directions.streams import working_dtype
from .finite_difference import Differencer
from .plan import Plan


@dataclass
class Objective(ABC):
    """This is the loss, plus ½ · decay · ‖θ‖² less that penalty's value at the current point.

    Directions are in scaled coordinates: parameter `i` moves `rates[i]` times as far.
    """

    params: Params
    rates: Mapping[int, float]
    decay: Mapping[int, float] = field(default_factory=dict)
    differencer: Differencer | None = None  # None for exact slopes
    loss: float = math.nan  # at the current point, once something has been measured
    precision: float = 0.0  # the loss's machine epsilon
    last_loss: float | None = None  # where the last step ended
    steady: bool = False  # whether it is taken to be the same at every step
    may_be_flat: bool = False  # whether some directions are known to have a slope
    touched: Collection[int] | None = None  # the parameters that it read, if that is known

    @abstractmethod
    def evaluate(self) -> None:
        """Find the loss at the current point, unless it is known."""

    @abstractmethod
    def make_plan(self, old: Plan | None) -> Plan | None:
        """Return None if the loss is not finite."""

    @abstractmethod
    def loss_after(self, displacement: Directions) -> float: ...

    @abstractmethod
    def exact_slopes(self, batches: Sequence[Directions], chunk: int | None) -> Tensor: ...

    @property
    def unchanged(self) -> bool:
        """Return whether the loss is where the last step left it.

        Other kernels may round otherwise.
        """
        tolerance = min(64 * self.precision, 1e-5) * abs(self.loss)
        return self.last_loss is not None and abs(self.loss - self.last_loss) <= tolerance

    @property
    def ceiling(self) -> float:
        """Return the loss that a step must beat."""
        if self.steady and self.last_loss is not None and self.unchanged:
            return min(self.loss, self.last_loss)
        # A step function is often level at a short step, and the steps must add up all the same.
        return self.loss if self.differencer is None else math.nextafter(self.loss, math.inf)

    def is_sufficient(self, value: float, descent: float) -> bool:
        """Apply Armijo's test of a step whose first-order decrease is `descent`.

        A difference's slope may be that of a step function, which promises nothing.
        """
        wanted = STEP.sufficient * max(descent, 0.0) if self.differencer is None else 0.0
        return value < self.ceiling and value <= self.loss - wanted

    def note_loss(self, loss: Tensor) -> None:
        self.loss, self.precision = loss.item(), torch.finfo(loss.dtype).eps

    def value(self, step: Directions) -> float:
        return self.penalised(self.loss_after(step.scaled(self.rates)), step)

    def penalised(self, loss: float, step: Directions) -> float:
        """Return the objective after `step`, or infinity where it is not a finite number."""
        value = loss + self.penalty_change(step)
        return value if math.isfinite(value) else math.inf

    def measure(self, batches: Sequence[Directions], chunk: int | None) -> Tensor:
        """Return the slopes along these directions, of which `chunk` share a pass."""
        batches = [batch.scaled(self.rates) for batch in batches]
        if self.differencer is None:
            slopes = self.exact_slopes(batches, chunk)
        else:
            self.evaluate()
            singles = [batch.select(i, i + 1) for batch in batches for i in range(batch.count)]
            slopes = torch.full((len(singles),), math.nan, dtype=torch.float64, device="cpu")
            if math.isfinite(self.loss):
                known = self.params, self.loss, self.precision
                slopes = self.differencer.slopes(self.loss_after, singles, *known)
        if self.decay and batches:
            slopes = slopes + torch.cat([self._penalty_slopes(batch) for batch in batches])
        return slopes

    def on_touched(self, directions: Directions) -> Directions:
        return directions if self.touched is None else directions.restricted(self.touched)

    def _penalty_slopes(self, displacements: Directions) -> Tensor:
        """One weight at a time is copied to working precision, and the device is read once."""
        parts = []
        for index in sorted(displacements.pieces.keys() & self.decay.keys()):
            param, piece = self.params[index].detach(), displacements.pieces[index]
            weights = Dense(param.reshape(1, -1).to(working_dtype(param)), [0])
            parts.append((piece.owners, [0], self.decay[index] * piece.term_products(weights)))
        return gathered(parts, displacements.count, 1)[:, 0]

    def penalty_slope(self, step: Directions) -> float:
        return self._penalty_slopes(step.scaled(self.rates)).item() if self.decay else 0.0

    def penalty_change(self, step: Directions) -> float:
        if not self.decay:
            return 0.0
        displacement = step.scaled(self.rates)
        quadratic = displacement.inner(displacement.scaled(self.decay)).item()
        return self.penalty_slope(step) + quadratic / 2
