"""Hold what the by-example rule remembers, apart from each parameter's own state."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..._bandit.response import Response


@dataclass
class ByExampleState:
    responses: dict[int, Response] = field(default_factory=dict)  # by a sublayer's key
    steps: int = 0  # that have set the rate's schedule going
    scale: float = 1.0  # of the rate, which the line search moves from 1 if it must
    failed: bool = False  # whether the latest search did, as it may if the responses are stale
    detaches: bool = False  # whether trials must hold what the closure detaches
