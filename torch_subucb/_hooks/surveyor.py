"""Keep the structures that surveys have found, for as long as they fit the closure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from .observation import Observation
from .options import Options
from .replay import Replay
from .structure import Structure
from .survey import survey
from .trial import may_skip

_MOST_KEPT = 4
_MANY_SURVEYS = 16


@dataclass
class Surveyor:
    """A structure follows from one call of the closure alone, so none needs to be stored.

    Tasks or adapters that take turns each have their own.
    """

    options: Options
    known: list[tuple[Sequence[int], Structure]] = field(default_factory=list)  # the latest first
    _followers: dict[Structure | None, Structure] = field(default_factory=dict)
    _surveys: int = 0

    @property
    def latest(self) -> Structure | None:
        return self.known[0][1] if self.known else None

    def survey(self, replay: Replay, moving: Sequence[int]) -> Structure:
        structure = survey(replay, set(moving), self.options)
        self._note(moving, structure)
        return structure

    def observe(self, replay: Replay, moving: Sequence[int]) -> Observation | None:
        """Observe the closure with a structure that fits it, unless that has nothing to train."""
        expected = self._followers.get(self.latest)
        candidates = [x for own, x in self.known if own == moving and x.members]
        for structure in sorted(candidates, key=lambda x: x is not expected):
            seen = Observation(replay, structure)
            if seen.fits:
                self._note(moving, structure)
                return _checked(seen)
            del seen
        self._surveys += 1
        if self._surveys > _MANY_SURVEYS:
            replay.detour = "surveys"
        structure = self.survey(replay, moving)
        return _checked(Observation(replay, structure)) if structure.members else None

    def _note(self, moving: Sequence[int], structure: Structure) -> None:
        self._followers[self.latest] = structure
        others = [pair for pair in self.known if pair[1] is not structure]
        self.known = [(moving, structure), *others][:_MOST_KEPT]
        self._followers = {x: self._followers[x] for _, x in self.known if x in self._followers}


def _checked(seen: Observation) -> Observation:
    structure, replay = seen.structure, seen.replay
    is_unchecked = replay.ranks.any(structure.skips is None and bool(structure.frozen))
    if is_unchecked and math.isfinite(seen.loss.item()):
        structure.skips = may_skip(seen)
    if structure.skips is False:
        replay.detour = "no skip"
    return seen
