"""Wall time, in seconds and in forward passes, and peak memory."""

from __future__ import annotations

import contextlib
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

RETIME_AFTER = 16  # forward passes


@dataclass
class Spent:
    """What training has cost, evaluation and checkpoints aside."""

    steps: int = 0
    seconds: float = 0.0
    forwards: float = 0.0  # the wall time, over that of one forward pass
    peak_bytes: int = 0


class Meter:
    """Adds to `spent`. The forward pass is timed again and again, so a drifting machine cancels."""

    def __init__(self, forward: Callable[[], object], device: torch.device, spent: Spent) -> None:
        self._forward, self._device, self.spent = forward, device, spent
        self._time_forward()  # the first call warms up
        self._recent = [self._time_forward() for _ in range(2)]
        self._timed_at = spent.forwards

    def _now(self) -> float:
        synchronize(self._device)
        return time.perf_counter()

    @torch.no_grad()
    def _time_forward(self) -> float:
        start = self._now()
        self._forward()
        return self._now() - start

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        spent = self.spent
        if spent.forwards - self._timed_at >= RETIME_AFTER:
            self._recent, self._timed_at = [self._recent[-1], self._time_forward()], spent.forwards
        start = self._now()
        yield
        seconds = self._now() - start
        spent.steps += 1
        spent.seconds += seconds
        spent.forwards += seconds * len(self._recent) / sum(self._recent)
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
