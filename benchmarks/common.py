"""What the benchmarks share: results that survive an interruption, tables and plots."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torch_subucb._finetune.runs.storage import read_json, write_json

RESULTS = Path("runs/benchmarks")


def remembered(benchmark: str, key: Sequence[object], compute: Callable[[], Any]) -> Any:
    """The result that an earlier call left on disk, or else a new one."""
    path = RESULTS / benchmark / (re.sub(r"[^\w.+-]+", "_", " ".join(map(str, key))) + ".json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, {"result": compute()})
    return read_json(path)["result"]


def cpu_seconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def save_figure(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=90)
    print(f"plotted in {RESULTS / name}.png")


def paper_ratio(start: float, reference: float, contender: float) -> float:
    """The paper's r, in [-1, 1]. It is positive where the contender ends lower."""
    return (reference - contender) / max(start - reference, start - contender, 1.0)
