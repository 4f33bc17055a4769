"""Set the environment variables with which torch trains best on a CPU."""

from __future__ import annotations

import os
from pathlib import Path


def set_cpu_defaults() -> None:
    """Set those that the user has not. This must come before torch makes its first tensor."""
    # These two caches hold a bfloat16 kernel for each shape. Batches differ in length, so their
    # usual 1,024 entries would fill with about 600 MiB.
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "64")
    os.environ.setdefault("LRU_CACHE_CAPACITY", "64")
    # Steps return freed memory to the system, and huge pages are quicker to get back.
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
