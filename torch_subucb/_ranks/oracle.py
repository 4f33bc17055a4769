"""All that an optimizer may ask of a closure, answered for the batches of all ranks together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._directions.batch import Params
from .._directions.moves import Move
from .._oracle.passes.observation import Explored, Guess, Observation, Reading, Sums
from .._oracle.passes.records import Probe, Pushes
from .._oracle.passes.slopes import Slopes, forward_slopes
from .._oracle.passes.tangents import Tangents
from .._oracle.passes.trial import check_prefix, trial_loss, trial_outputs
from .._oracle.replay.replay import Replay
from .._structure.overrides import Overrides
from .._structure.survey import Survey, survey_closure
from .exchange import Ranks
from .pooling import pool_explored, pool_readings, pool_slopes, pool_sums, pool_surveys, pool_values

_T = TypeVar("_T")


@dataclass
class Oracle:
    replay: Replay
    params: Params
    ranks: Ranks | None
    overrides: Overrides = field(default_factory=Overrides)
    _observation: Observation | None = None
    _share: float = 1.0  # of this rank's loss in the whole

    def survey(self, *, differentiable: bool) -> tuple[Tensor, Survey]:
        options: Any = {"differentiable": differentiable, "overrides": self.overrides}
        parts, shares = self._gather(partial(survey_closure, self.replay, **options))
        if self.ranks is None:
            return parts[0]
        losses, surveys = zip(*parts, strict=True)
        return pool_values(losses, shares), pool_surveys(surveys, self.params)

    def slopes(self, count: int, tangents_of: Callable[..., Tangents], **options: Any) -> Slopes:
        parts, shares = self._gather(
            partial(forward_slopes, self.replay, count, tangents_of, **options)
        )
        return parts[0] if self.ranks is None else pool_slopes(parts, shares, self.params)

    def loss(self, move: Move, *, in_place: bool = False) -> Tensor:
        parts, shares = self._gather(partial(trial_loss, self.replay, move, in_place=in_place))
        return parts[0] if self.ranks is None else pool_values(parts, shares)

    def observe(self, probe: Probe) -> Reading:
        """Read the closure at the model's output. The next three methods refer to this."""

        def measure() -> Reading:
            self._observation = Observation(self.replay, probe)
            return self._observation.reading

        parts, shares = self._gather(measure)
        reading = parts[0] if self.ranks is None else pool_readings(parts, shares, self.params)
        assert self._observation is not None
        # A closure may hold collectives of its own, so all ranks must make the same calls.
        self._observation.reading.kept = reading.kept
        if reading.skips is None:
            reading.skips = all(self._gather(partial(check_prefix, self._observation))[0])
        if self._observation.prefix is not None:
            self._observation.prefix.skips = reading.skips
        return reading

    def explore(self, pushes: Pushes) -> Explored:
        assert self._observation is not None
        parts, shares = self._gather(partial(self._observation.explore, pushes))
        return parts[0] if self.ranks is None else pool_explored(parts, shares, self.params)

    def sums(self, guesses: Mapping[int, Guess | None]) -> Sums:
        assert self._observation is not None
        parts, _ = self._gather(partial(self._observation.sums, guesses, self._share))
        return parts[0] if self.ranks is None else pool_sums(parts, self.params)

    def outputs(self, move: Move) -> tuple[Tensor, Tensor]:
        """The loss after `move`, and how the model's output moved, as `trial_outputs` has it."""
        assert self._observation is not None
        parts, shares = self._gather(partial(trial_outputs, self._observation, move))
        losses, sums = zip(*parts, strict=True)
        loss, prefix = pool_values(losses, shares), self._observation.prefix
        if loss.isnan() and prefix is not None and prefix.skips:  # it may have read a placeholder
            prefix.skips = False
            return self.outputs(move)
        norms, changes = torch.stack(sums).sum(0)[:2], pool_values(sums, shares)[2:]
        return loss, torch.cat([norms, changes])

    def _gather(self, measure: Callable[[], _T]) -> tuple[list[_T], list[float]]:
        """The results of the ranks that have examples, and each one's share of those."""
        if self.ranks is None:
            return [measure()], [1.0]
        results = self.ranks.gather(lambda: (measure(), self.replay.weight))
        total = sum(weight for _, weight in results)
        if total == 0:
            return [results[0][0]], [1.0]
        self._share = self.replay.weight / total
        return [r for r, weight in results if weight], [w / total for _, w in results if w]
