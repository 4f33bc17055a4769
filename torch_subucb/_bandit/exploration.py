"""When a step explores, and where.

One direction teaches every sublayer of a residual stream. It pushes the earliest, and the stream's
tangent after each later one is a push on that one's write.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._constants import STEP


def is_due(seed: int, steps: int) -> bool:
    """Whether the step with this seed explores, although the responses have enough samples.

    Early steps are long and change the responses quickly, so they explore more often. It is left
    to chance, since a fixed period could always miss one of two tasks that take turns.
    """
    return seed % min(1 + int(steps / STEP.explore_ramp), STEP.explore_every) == 0


def count_directions(sizes: Sequence[int], rows: int) -> int:
    """Return how many directions give each stream about as many samples as its writes' size.

    A direction brings `rows` samples.
    """
    return min(sum(math.ceil(size / max(rows, 1)) for size in sizes), STEP.directions)


def least_explored(spent: Sequence[int], count: int) -> list[int]:
    """Return the stream for each of `count` directions: one that has had the fewest."""
    spent, chosen = list(spent), list[int]()
    while spent and len(chosen) < count:
        chosen.append(spent.index(min(spent)))
        spent[chosen[-1]] += 1
    return chosen
