"""The settings that hold for one step."""

from __future__ import annotations

from dataclasses import dataclass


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
    skip_prefix: bool = True
    memory: int | None = None
