"""Hand the CPU's freed memory back to the system.

glibc seldom reuses the room of a freed tensor, and maps one as large as the logits afresh, on top
of it. A GPU's allocator reuses what was freed, and needs no help.
"""

from __future__ import annotations

import ctypes
import sys

import torch

LARGE = 2**26  # bytes
_WIDE = 512  # inputs, past which a layer takes longer than mapping its result's pages again
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def make_room(size: int, device: torch.device, inputs: int = 0) -> None:
    """Before a layer writes `size` bytes: if they are many, or it is slow enough to hide this."""
    size = size * max(inputs, _WIDE) // _WIDE
    if _trim is not None and device.type == "cpu" and size >= LARGE:
        _trim(0)
