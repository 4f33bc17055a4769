"""The function a step minimises, as seen from the current point."""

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
from .._oracle.finite_difference import Differencer
from .._oracle.passes.records import Observations
from .._oracle.passes.slopes import Slopes
from .._oracle.structure import Output
from .._structure.survey import Survey


@dataclass
class Request:
    """The directions to measure, in order."""

    batches: Sequence[Directions]
    watch: Collection[int] = ()  # the weights whose input statistics are wanted
    chunk: int | None = None
    may_be_flat: bool = False
    outputs: Sequence[Output] = ()  # output layers that are too wide to carry tangents through

    @property
    def count(self) -> int:
        return sum(batch.count for batch in self.batches)


@dataclass
class Objective(ABC):
    """The loss, plus ½ · decay · ‖θ‖² less that penalty's value at the current point.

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

    @abstractmethod
    def survey(self) -> Survey:
        """Evaluate the loss, and see how it uses the parameters."""

    @abstractmethod
    def loss_after(self, displacement: Directions) -> float: ...

    @abstractmethod
    def exact_slopes(self, request: Request) -> Slopes: ...

    def evaluate(self) -> None:
        """Find the loss at the current point."""
        self.survey()

    @property
    def unchanged(self) -> bool:
        """Whether the loss is where the last step left it. Other kernels may round otherwise."""
        tolerance = min(64 * self.precision, 1e-5) * abs(self.loss)
        return self.last_loss is not None and abs(self.loss - self.last_loss) <= tolerance

    @property
    def ceiling(self) -> float:
        """The loss that a step must beat."""
        if self.steady and self.last_loss is not None and self.unchanged:
            return min(self.loss, self.last_loss)
        # A step function is often level at a short step, and the steps must add up all the same.
        return self.loss if self.differencer is None else math.nextafter(self.loss, math.inf)

    def is_sufficient(self, value: float, descent: float) -> bool:
        """Armijo's test of a step whose first-order decrease is `descent`.

        A difference's slope may be that of a step function, which promises nothing.
        """
        wanted = STEP.sufficient * max(descent, 0.0) if self.differencer is None else 0.0
        return value < self.ceiling and value <= self.loss - wanted

    def note_loss(self, loss: Tensor, value: float | None = None) -> None:
        """A `value` that was read already saves waiting for the device."""
        self.loss = loss.item() if value is None else value
        self.precision = torch.finfo(loss.dtype).eps

    def value(self, step: Directions) -> float:
        """The objective after `step`. Infinite where it is not a finite number."""
        value = self.loss_after(step.scaled(self.rates)) + self.penalty_change(step)
        return value if math.isfinite(value) else math.inf

    def measure(self, request: Request) -> Slopes:
        batches = [batch.scaled(self.rates) for batch in request.batches]
        if self.differencer is None:
            slopes = self.exact_slopes(Request(**{**vars(request), "batches": batches}))
            self.note_loss(slopes.loss)
        else:
            slopes = self._difference_slopes(self.differencer, batches)
        if self.decay and batches:
            pull = torch.cat([self._penalty_slopes(batch) for batch in batches])
            slopes.values += pull
        return slopes

    def _difference_slopes(self, differencer: Differencer, batches: list[Directions]) -> Slopes:
        survey = self.survey()
        values = torch.full((sum(b.count for b in batches),), math.nan, device="cpu").double()
        if math.isfinite(self.loss):
            singles = [batch.select(i, i + 1) for batch in batches for i in range(batch.count)]
            values = differencer.slopes(
                self.loss_after, singles, self.params, self.loss, self.precision
            )
        seen = Observations(set(survey.used), survey.input_sums)
        return Slopes(values.new_tensor(self.loss), values, seen)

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
