"""All that an optimizer may ask of a closure, answered for the batches of all ranks together."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._directions.batch import Params
from .._directions.layers import LayerSums
from .._directions.moves import Move
from .._oracle.errors import StemError
from .._oracle.forward_mode import Slopes, forward_slopes
from .._oracle.lanes import is_out_of_memory
from .._oracle.outputs.observation import Guess, Observation, Reading
from .._oracle.outputs.records import Probe
from .._oracle.tangents import Tangents
from .._oracle.tracing.replay import Replay
from .._oracle.tracing.survey import Survey, survey_closure
from .._oracle.trial import check_stem, trial_loss, trial_outputs
from .exchange import Ranks
from .pooling import pool_readings, pool_slopes, pool_sums, pool_surveys, pool_values

_T = TypeVar("_T")


@dataclass
class Oracle:
    replay: Replay
    params: Params
    ranks: Ranks | None
    _observation: Observation | None = None
    _probe: Probe | None = None
    _share: float = 1.0  # of this rank's loss in the whole

    def survey(self, *, differentiable: bool) -> tuple[Tensor, Survey]:
        measure = partial(survey_closure, self.replay, self.params, differentiable=differentiable)
        if self.ranks is None:
            return measure()
        parts, shares = self._gather(measure)
        losses, surveys = zip(*parts, strict=True)
        return pool_values(losses, shares), pool_surveys(surveys, self.params)

    def slopes(
        self, count: int, tangents: Callable[[Tensor, range], Tangents], **options: Any
    ) -> Slopes:
        measure = partial(forward_slopes, self.replay, self.params, count, tangents, **options)
        if self.ranks is None:
            return measure()
        return pool_slopes(*self._gather(measure), self.params)

    def loss(self, move: Move, *, in_place: bool = False) -> Tensor:
        measure = partial(trial_loss, self.replay, self.params, move, in_place=in_place)
        return measure() if self.ranks is None else pool_values(*self._gather(measure))

    def observe(self, probe: Probe) -> Reading:
        """Read the closure at the model's output. `sums` and `outputs` refer to this reading."""

        def measure() -> Reading:
            self._observation = Observation(self.replay, self.params, probe)
            return self._observation.reading

        self._probe = probe
        parts, shares = self._with_stem(measure)
        reading = parts[0] if self.ranks is None else pool_readings(parts, shares, self.params)
        assert self._observation is not None
        # A closure may hold collectives of its own, so all ranks must make the same calls.
        self._observation.reading.kept = reading.kept
        if probe.stem is not None:
            probe.stem.kept &= reading.stem
        return reading

    def check_stem(self) -> None:
        assert self._observation is not None
        self._with_stem(partial(check_stem, self._observation))

    def sums(
        self, guesses: Mapping[int, Guess | None], moments: Collection[int]
    ) -> dict[int, LayerSums]:
        assert self._observation is not None
        parts, _ = self._with_stem(partial(self._observation.sums, guesses, moments, self._share))
        return parts[0] if self.ranks is None else pool_sums(parts, self.params)

    def outputs(self, move: Move) -> tuple[Tensor, Tensor]:
        """The loss after `move`, and how the model's output moved, as `trial_outputs` has it."""
        assert self._observation is not None
        parts, shares = self._with_stem(partial(trial_outputs, self._observation, move))
        if self.ranks is None:
            return parts[0]
        losses, sums = zip(*parts, strict=True)
        norms, changes = torch.stack(sums).sum(0)[:2], pool_values(sums, shares)[2:]
        return pool_values(losses, shares), torch.cat([norms, changes])

    def _with_stem(self, measure: Callable[[], _T]) -> tuple[list[_T], list[float]]:
        """As `_gather`. An error that the stem may have caused is a `StemError` on every rank."""

        def guarded() -> Any:
            try:
                return measure()
            except Exception as error:
                if isinstance(error, StemError) or self._blames_stem(error):
                    return StemError
                raise

        results = [(guarded(), 1.0)] if self.ranks is None else self._weighed(guarded)
        if any(result is StemError for result, _ in results):
            raise StemError
        return ([results[0][0]], [1.0]) if self.ranks is None else self._shared(results)

    def _blames_stem(self, error: Exception) -> bool:
        """An error that does not recur is the closure's own. One rank cannot try that alone."""
        probe = self._probe
        if probe is None or probe.stem is None or not probe.stem.used or is_out_of_memory(error):
            return False
        if self.ranks is not None:
            return True
        try:
            again = replace(probe, stem=replace(probe.stem, trusted=False))
            check_stem(Observation(self.replay, self.params, again))
        except Exception:
            return True
        return False

    def _gather(self, measure: Callable[[], _T]) -> tuple[list[_T], list[float]]:
        """The results of the ranks that have examples, and each one's share of those."""
        return self._shared(self._weighed(measure))

    def _weighed(self, measure: Callable[[], _T]) -> list[tuple[_T, float]]:
        assert self.ranks is not None
        return self.ranks.gather(lambda: (measure(), self.replay.weight))

    def _shared(self, results: list[tuple[Any, float]]) -> tuple[list[Any], list[float]]:
        total = sum(weight for _, weight in results)
        if total == 0:
            return [results[0][0]], [1.0]
        self._share = self.replay.weight / total
        return [r for r, weight in results if weight], [w / total for _, w in results if w]
