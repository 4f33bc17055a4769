"""Measure what training costs: time, forward passes, examples and peak memory."""

from __future__ import annotations

import contextlib
import math
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import torch
from torch.func import debug_unwrap

from ..._forward_mode.duals import split
from ..._hooks.hooks import first_tensor
from ..._hooks.linear import sizes_of
from ..._served.targets import linear_layers_in_blocks
from ..tasks.base import Batch


@dataclass
class Spent:
    """It holds what training has cost, without its evaluations and checkpoints."""

    steps: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    forwards: float = 0.0
    examples: int = 0
    peak_bytes: int = 0


class Meter:
    """It adds each step to `spent`. Passes are counted at the blocks' linear layers, by their size.

    A layer counts once when it runs, and once more for each tangent that it gives. In reverse mode
    it counts once for its input's gradient, and once for its whole weight's.
    """

    def __init__(self, model: Any, forward: Callable[[], object], spent: Spent) -> None:
        """`forward` runs one micro-batch, which is the unit."""
        self._device, self._spent, self._work = model.device, spent, 0
        self._layers = list(map(model.get_submodule, linear_layers_in_blocks(model)))
        with self._counting(), torch.no_grad():
            forward()
        self._unit = max(self._work, 1)

    @contextlib.contextmanager
    def _counting(self) -> Iterator[None]:
        self._work = 0
        with contextlib.ExitStack() as stack:
            for layer in self._layers:
                trains = getattr(getattr(layer, "weight", None), "requires_grad", False)
                count = partial(self._count, math.prod(sizes_of(layer) or ()), trains)
                stack.enter_context(layer.register_forward_hook(count))
            yield

    def _count(self, size: int, trains: bool, _: object, args: Any, result: Any) -> None:
        x, y = first_tensor(args), first_tensor(result)
        self._work += size
        tangent = split(y)[1]
        if tangent is not None:  # under `vmap` it stands for several
            self._work += size * debug_unwrap(tangent).numel() // max(tangent.numel(), 1)
        elif x is not None and y is not None and y.requires_grad:
            y.register_hook(partial(self._count_reverse, size * (x.requires_grad + trains)))

    def _count_reverse(self, work: int, _: object) -> None:
        self._work += work

    @contextlib.contextmanager
    def step(self, batches: Sequence[Batch]) -> Iterator[None]:
        spent = self._spent
        synchronize(self._device)
        start, cpu_start = time.perf_counter(), time.process_time()
        with self._counting():
            yield
        synchronize(self._device)
        spent.steps += 1
        spent.seconds += time.perf_counter() - start
        spent.cpu_seconds += time.process_time() - cpu_start
        spent.forwards += max(self._work / (self._unit * len(batches)), 1.0)
        spent.examples += sum(map(len, batches))
        spent.peak_bytes = max(spent.peak_bytes, peak_memory(self._device))


def synchronize(device: torch.device) -> None:
    """Wait for this device, which need not be the current one."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


@contextlib.contextmanager
def watching_memory(device: torch.device) -> Iterator[list[int]]:
    """Give a list whose largest item is the block's peak. The process's own peak is not reset."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    process, done, seen = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while device.type != "cuda" and not done.wait(0.002):
            seen.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield seen
    finally:
        done.set()
        watcher.join()
    seen.append(peak_memory(device) if device.type == "cuda" else process.memory_info().rss)


def peak_memory(device: torch.device) -> int:
    """Return the peak of allocated bytes on CUDA, and otherwise of resident ones."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
