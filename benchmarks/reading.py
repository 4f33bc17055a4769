"""A large CSV: the time from the command's start to its first step, and the peak memory.

Each size has a process of its own, in which the libraries are already imported.
"""

from __future__ import annotations

import random
import tempfile
import time
from pathlib import Path

from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.quiet import quiet_libraries
from torch_subucb._finetune.runs.meters import peak_memory
from torch_subucb._finetune.runs.run import Run

from .common import print_table, remembered
from .peaks import CPU, in_new_process
from .tasks import HUB, Classes


def first_step(megabytes: int) -> list[float]:
    """The file's rows, the seconds, and the whole process's peak in bytes."""
    quiet_libraries()
    rows, stream, count = Classes("MiniLM", "SST-2", "default").rows, random.Random(0), 0
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "rows.csv").open("wb") as file:
            file.write(b"text,label\n")
            while file.tell() < megabytes * 10**6:
                row, count = stream.choice(rows), count + 1
                file.write(f'"{row["text"]} {count}",{row["label"]}\n'.encode())
        start = time.perf_counter()
        run = Run(load_config(None, [f"model.name={HUB['MiniLM']}", f"data.name={path}"]))
        run.announce()
        next(run.steps())
        return [count, time.perf_counter() - start, peak_memory(CPU)]


def row(megabytes: int) -> list[str]:
    rows, seconds, peak = remembered(
        "reading", [megabytes], lambda: in_new_process(first_step, megabytes)
    )
    return [str(megabytes), f"{rows:,}", f"{seconds:.0f}", f"{peak / 2**20:,.0f}"]


if __name__ == "__main__":
    print_table(["MB", "rows", "seconds", "peak MiB"], [row(30), row(300)])
