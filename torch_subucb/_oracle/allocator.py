"""Make room on the CPU for logits.

glibc keeps the memory that the layers' tensors have freed, but maps a tensor as large as the logits
afresh, on top of it. A GPU's allocator reuses what was freed, and needs no help.
"""

from __future__ import annotations

import ctypes
import sys

import torch

LARGE = 2**26  # bytes
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def make_room(size: int, device: torch.device) -> None:
    """For a tensor of `size` bytes."""
    if _trim is not None and device.type == "cpu" and size >= LARGE:
        _trim(0)
