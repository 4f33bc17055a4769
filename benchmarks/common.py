"""What the benchmarks share: results that survive an interruption, tables and plots."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_subucb._finetune.runs.storage import read_json, write_json

if TYPE_CHECKING:  # it would add to a measured process
    from matplotlib.figure import Figure

RESULTS = Path("runs/benchmarks")
GRID = [float(f"{digit}e{power}") for power in range(-9, 8) for digit in (1, 3)]


def remembered(benchmark: str, key: Sequence[object], compute: Callable[[], Any]) -> Any:
    """The result that an earlier call left on disk, or else a new one."""
    path = RESULTS / benchmark / (re.sub(r"[^\w.+-]+", "_", " ".join(map(str, key))) + ".json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, {"result": compute()})
    return read_json(path)["result"]


def best_options(
    best: dict[str, float], loss: Callable[[dict[str, float]], float | None]
) -> dict[str, float]:
    """Move each option by factors of about 3, until it does worse on both sides. None is NaN."""

    def cost(options: dict[str, float]) -> float:
        return math.inf if (found := loss(options)) is None else found

    for key, move in product(best, (-1, 1)):
        while cost(near := best | {key: GRID[GRID.index(best[key]) + move]}) < cost(best):
            best = near
    return best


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
