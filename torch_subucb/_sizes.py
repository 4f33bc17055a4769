"""How much of a large tensor is worked on at a time."""

from __future__ import annotations

from torch import Tensor


def at_a_time(size: int, like: Tensor) -> int:
    """`size` suits a CPU's cache. A GPU waits for each launch, so it takes more."""
    return size if like.is_cpu else 16 * size
