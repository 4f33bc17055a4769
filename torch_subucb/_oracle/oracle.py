"""All that an optimizer may ask of a closure, answered for the batches of all ranks together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from .._directions.batch import Params
from .._directions.moves import Move
from .forward_mode import Slopes, forward_slopes
from .pooling import packed_slopes, packed_survey, pool_slopes, pool_surveys, pool_values
from .ranks import Ranks
from .replay import Replay
from .survey import Survey, survey_closure
from .tangents import Tangents
from .trial import trial_loss

_T = TypeVar("_T")


@dataclass
class Oracle:
    replay: Replay
    params: Params
    ranks: Ranks | None

    def survey(self, *, differentiable: bool) -> tuple[Tensor, Survey]:
        measure = partial(survey_closure, self.replay, self.params, differentiable=differentiable)
        if self.ranks is None:
            return measure()
        parts, shares = self._gather(lambda: packed_survey(*measure()))
        losses, surveys = zip(*parts, strict=True)
        return pool_values(losses, shares), pool_surveys(surveys, self.params)

    def slopes(
        self, count: int, tangents: Callable[[Tensor, range], Tangents], **options: Any
    ) -> Slopes:
        measure = partial(forward_slopes, self.replay, self.params, count, tangents, **options)
        if self.ranks is None:
            return measure()
        return pool_slopes(*self._gather(lambda: packed_slopes(measure())), self.params)

    def loss(self, move: Move, *, in_place: bool = False) -> Tensor:
        measure = partial(trial_loss, self.replay, self.params, move, in_place=in_place)
        if self.ranks is None:
            return measure()
        return pool_values(*self._gather(lambda: measure().cpu()))

    def _gather(self, measure: Callable[[], _T]) -> tuple[list[_T], list[float]]:
        """The results of the ranks that have examples, and each one's share of those."""
        assert self.ranks is not None
        results = self.ranks.gather(lambda: (measure(), self.replay.weight))
        total = sum(weight for _, weight in results)
        if total == 0:
            return [results[0][0]], [1.0]
        return [r for r, weight in results if weight], [w / total for _, w in results if w]
