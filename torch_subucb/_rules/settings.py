"""Hold the settings that hold for one step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

AVERAGING = 0.8  # the paper's μ
Reading = Literal["listing", "unit-columns", "prose"]  # of the paper's sketch and its U


@dataclass(frozen=True)
class Settings:
    lr: float
    directions: int | None
    window: int | None
    ucb: bool
    sketch: str
    chunk_size: int | None
    seed: int  # this step's
    step: int
    memory: int | None = None
    rule: str = "adaptive"  # or "paper", for `from_paper`
    regulariser: float | None = None
    averaging: float = AVERAGING
    reading: str = "listing"
