"""Peak resident memory, in a process of its own and without the libraries' own size."""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

from torch_subucb._finetune.runs.meters import peak_memory, reset_peak_memory

CPU = torch.device("cpu")
_M_MMAP_THRESHOLD = -3


def settle() -> None:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    reset_peak_memory(CPU)


def start_counting() -> int:
    """What the process holds now. From here on, glibc hands freed tensors back at once."""
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**16)
    settle()
    return peak_memory(CPU)


@contextmanager
def peak_since(empty: int) -> Iterator[list[int]]:
    """A list that will hold the peak within the block, less `empty`."""
    settle()
    found: list[int] = []
    yield found
    found.append(peak_memory(CPU) - empty)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_subucb._finetune.models"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()
