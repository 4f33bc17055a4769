"""Hand the CPU's freed memory back to the system.

glibc seldom reuses the room of a freed tensor while something small lives beside it, such as a node
of autograd's graph. Left alone, a pass that makes a graph would hold all its temporaries.
"""

from __future__ import annotations

import ctypes
import math
import mmap
import sys
from pathlib import Path

import torch

_SLACK = 2**26  # bytes that the process may grow by between two trims
_SIZES = Path("/proc/self/statm")
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_least = math.inf  # that the process has held since the latest trim


def make_room(device: torch.device, size: int = 0) -> None:
    """Trim the heap if the process has grown much, or will have once `size` more bytes are made."""
    global _least
    if _trim is None or device.type != "cpu":
        return
    held = _anonymous_bytes()
    _least = min(_least, held)
    if held + size - _least >= _SLACK:
        _trim(0)
        _least = _anonymous_bytes()


def _anonymous_bytes() -> int:
    try:
        resident, from_files = map(int, _SIZES.read_bytes().split()[1:3])
    except OSError:  # a sandbox may hide it
        return 0
    return (resident - from_files) * mmap.PAGESIZE
