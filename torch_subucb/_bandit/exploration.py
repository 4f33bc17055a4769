"""Where to explore: where the posterior variance falls fastest for its cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._constants import STEP
from .response import Response


@dataclass(frozen=True)
class Option:
    """A sublayer that could be explored."""

    response: Response
    size: int  # of its outputs
    rows: int  # samples that a direction gives
    cost: float  # the share of a forward pass that comes after it
    joins_stream: bool = False
    misses: int = 0  # directions in a row that brought no sample, as when it did not run

    @property
    def urgent(self) -> bool:
        """Its first direction will show its gain, which is most of what there is to learn."""
        return self.joins_stream and not (self.response.samples or self.misses)


def choose_directions(options: Sequence[Option], count: int) -> list[int]:
    """The option for each direction. They share a pass, so each costs as much as the earliest."""
    options, chosen = list(options), list[int]()

    def worth(number: int) -> float:
        option = options[number]
        fall = option.response.variance - option.response.variance_after(option.rows, option.size)
        shared = max((options[n].cost for n in chosen), default=0.0)
        price = (
            STEP.least_cost + max(option.cost, shared) + len(chosen) * max(option.cost - shared, 0)
        )
        return fall / price / (1 + option.misses) ** 2

    while options and len(chosen) < count:
        option = options[
            best := max(range(len(options)), key=lambda n: (options[n].urgent, worth(n)))
        ]
        variance = option.response.variance_after(option.rows, option.size)
        expected = Response(option.response.samples + option.rows, variance)
        options[best] = replace(option, response=expected)
        chosen.append(best)
    return chosen


def afford_directions(options: Sequence[Option], allowance: float) -> tuple[list[int], float]:
    """A pass's directions, if the allowance covers them all, and what is left of it."""
    chosen = choose_directions(options, STEP.directions)
    # A step that explores makes its local graphs in a further pass.
    price = max((x.cost for x in options), default=0.0) + len(chosen) * (
        STEP.least_cost + max((options[n].cost for n in chosen), default=0.0)
    )
    allowance = min(allowance + STEP.allowance, STEP.first_allowance)
    return (chosen, allowance - price) if price <= allowance else ([], allowance)
