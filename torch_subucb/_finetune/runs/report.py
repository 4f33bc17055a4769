"""Write a comparison's table, JSON and plots."""

from __future__ import annotations

import math
import re
import statistics
from dataclasses import asdict
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from ..config import Config
from ..tasks.metrics import METRICS
from .plots import AXES, mean_curve, plot_comparison
from .results import final_loss
from .storage import write_json, write_text

REFERENCE = "mezo"
LEARNT = 0.9  # of the loss at the start, or of chance's if that is lower
_COSTS = {"examples": "examples", "forwards": "forward passes", "cpu_seconds": "CPU seconds"}
_LEGEND = "Figures are means over n seeds. ± and the plots' bands are one standard deviation."
Runs = list[dict[str, Any]]


def chosen_runs(search: dict[str, Any]) -> Runs:
    best = search["best_lr"], search["best_point"]
    return [run for run in search["runs"] if (run["lr"], run["point"]) == best]


def _place(run: dict[str, Any]) -> str:
    """Return the run's place on the grid."""
    lr = "default" if run["lr"] is None else f"{run['lr']:g}"
    return ", ".join([lr, *(_escaped(f"{key} {value}") for key, value in run["point"].items())])


def speedup(runs: Runs, reference: Runs) -> float | None:
    """Return how many times sooner `runs` reach the last loss of `reference`, if they do."""
    if any(run["diverged"] for run in runs + reference):
        return None
    times, losses = mean_curve(reference, "forwards")
    if losses[-1] > LEARNT * min(losses[0], reference[0].get("chance_loss") or losses[0]):
        return None  # a race against a reference that has learnt nothing says nothing
    for (t0, before), (t1, after) in pairwise(zip(*mean_curve(runs, "forwards"), strict=True)):
        if before > losses[-1] >= after:
            return float(times[-1] / (t0 + (t1 - t0) * (before - losses[-1]) / (before - after)))
    return None


def _figure(values: list[float], style: str) -> str:
    mean = format(statistics.fmean(values), style)
    return f"{mean} ± {statistics.stdev(values):{style}}" if len(values) > 1 else mean


def _cells(runs: Runs) -> dict[str, str]:
    """Return the figures of one row, by column. Its runs differ only in their seed."""
    cells = {"n": str(len(runs))}
    if diverged := sum(run.get("diverged", False) for run in runs):
        return cells | {"validation loss": f"diverged ({diverged} of {len(runs)})"}
    cells["validation loss"] = _figure([run["kept"]["loss"] for run in runs], ".3f")
    tests = [run["test"] for run in runs if run["test"]]
    for name, style in METRICS.items():
        if tests and name in tests[0]:
            cells[f"test {name.replace('_', ' ')}"] = _figure([x[name] for x in tests], style)
    for name, column in _COSTS.items():
        cells[column] = f"{statistics.fmean(run['spent'].get(name, 0) for run in runs):,.0f}"
    return cells | {"peak MiB": f"{max(run['spent']['peak_bytes'] for run in runs) / 2**20:,.0f}"}


def _row(label: str, search: dict[str, Any], reference: Runs | None) -> dict[str, str]:
    runs = chosen_runs(search)
    place = _place(runs[0]) + (" (at the grid's edge)" if search["best_at_edge"] else "")
    row = {"method": _escaped(label), "lr": place, "reverse mode": search["reverse_mode"]}
    if reference and (sooner := speedup(runs, reference)):
        row["sooner than MeZO"] = f"{sooner:.1f}×"
    return row | _cells(runs)


def _grid(search: dict[str, Any]) -> str:
    entries = []
    for place, runs in groupby(search["runs"], _place):
        mean = statistics.fmean(map(final_loss, runs))
        entries.append(f"{place}: {mean:.3f}" if mean < math.inf else f"{place}: diverged")
    return "; ".join(entries)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&])", r"\\\1", " ".join(text.split()))


def table(untrained: Runs, searches: dict[str, dict[str, Any]]) -> str:
    reference = chosen_runs(searches[REFERENCE]) if REFERENCE in searches else None
    rows = [{"method": "zero-shot", "reverse mode": "none"} | _cells(untrained)]
    rows += [_row(label, search, reference) for label, search in searches.items()]
    columns = ["method", "lr", "reverse mode", "validation loss"]
    columns += [f"test {name.replace('_', ' ')}" for name in METRICS]
    columns += ["sooner than MeZO", *_COSTS.values(), "peak MiB", "n"]
    columns = [name for name in columns if any(name in row for row in rows)]
    cells = [columns, ["---"] * len(columns), *([x.get(y, "") for y in columns] for x in rows)]
    lines = [f"| {' | '.join(row)} |" for row in cells]
    lines += ["", _LEGEND]
    grids = [
        f"- {_escaped(label)}: {_grid(search)}"
        for label, search in searches.items()
        if len(set(map(_place, search["runs"]))) > 1
    ]
    if grids:
        lines += ["", "Validation loss by learning rate and other settings:", "", *grids]
    return "\n".join(lines)


def write_report(
    folder: Path, config: Config, untrained: Runs, searches: dict[str, dict[str, Any]]
) -> str:
    results = {"config": asdict(config), "zero_shot": untrained, "methods": searches}
    write_json(folder / "results.json", results)
    chosen = {label: chosen_runs(search) for label, search in searches.items()}
    for axis in AXES:
        plot_comparison(folder / f"loss-by-{axis}.png", chosen, axis)
    text = table(untrained, searches)
    write_text(folder / "table.md", text + "\n")
    return text
