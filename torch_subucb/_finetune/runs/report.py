"""A comparison's table, JSON and plots."""

from __future__ import annotations

import math
import re
import statistics
from dataclasses import asdict
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from ..config import Config
from .plots import AXES, mean_curve, plot_comparison
from .storage import write_json, write_text

REFERENCE = "mezo"
LEARNT = 0.9  # of the loss at the start, or of chance's if that is lower
Runs = list[dict[str, Any]]


def chosen_runs(search: dict[str, Any]) -> Runs:
    best = search["best_lr"], search["best_point"]
    return [run for run in search["runs"] if (run["lr"], run["point"]) == best]


def _place(run: dict[str, Any]) -> str:
    """On the grid."""
    lr = "default" if run["lr"] is None else f"{run['lr']:g}"
    return ", ".join([lr, *(_escaped(f"{key} {value}") for key, value in run["point"].items())])


def speedup(runs: Runs, reference: Runs) -> float | None:
    """How many times sooner `runs` reach the final validation loss of `reference`, if they do."""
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


def _row(label: str, search: dict[str, Any], reference: Runs | None) -> list[str]:
    runs = chosen_runs(search)
    cells = [_escaped(label), _place(runs[0]) + " (at the grid's edge)" * search["best_at_edge"]]
    if diverged := sum(run["diverged"] for run in runs):
        return [*cells, f"diverged ({diverged} of {len(runs)})", "", "", "", "", str(len(runs))]
    tests = [run["test"] for run in runs if run["test"]]
    sooner = speedup(runs, reference) if reference else None
    return [
        *cells,
        _figure([run["validation"][-1]["loss"] for run in runs], ".3f"),
        _figure([test["loss"] for test in tests], ".3f") if tests else "",
        _figure([x["accuracy"] for x in tests], ".1%") if tests and "accuracy" in tests[0] else "",
        f"{sooner:.1f}×" if sooner else "",
        f"{max(run['spent']['peak_bytes'] for run in runs) / 2**20:,.0f}",
        str(len(runs)),
    ]


def _grid(search: dict[str, Any]) -> str:
    entries = []
    for place, runs in groupby(search["runs"], _place):
        losses = [math.inf if run["diverged"] else run["validation"][-1]["loss"] for run in runs]
        mean = statistics.fmean(losses)
        entries.append(f"{place}: {mean:.3f}" if mean < math.inf else f"{place}: diverged")
    return "; ".join(entries)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&])", r"\\\1", " ".join(text.split()))


def table(searches: dict[str, dict[str, Any]]) -> str:
    reference = chosen_runs(searches[REFERENCE]) if REFERENCE in searches else None
    header = "method,lr,validation loss,test loss,test accuracy,sooner than MeZO,peak MiB,n"
    rows = [header.split(","), ["---"] * (header.count(",") + 1)]
    rows += [_row(label, search, reference) for label, search in searches.items()]
    grids = [
        f"- {_escaped(label)}: {_grid(search)}"
        for label, search in searches.items()
        if len(set(map(_place, search["runs"]))) > 1
    ]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines += [
        "",
        "Figures are means over n seeds. ± and the plots' bands are one standard deviation.",
    ]
    return "\n".join(
        lines
        + ["", "Validation loss by learning rate and other settings:", "", *grids] * bool(grids)
    )


def write_report(folder: Path, config: Config, searches: dict[str, dict[str, Any]]) -> str:
    write_json(folder / "results.json", {"config": asdict(config), "methods": searches})
    chosen = {label: chosen_runs(search) for label, search in searches.items()}
    for axis in AXES:
        plot_comparison(folder / f"loss-by-{axis}.png", chosen, axis)
    text = table(searches)
    write_text(folder / "table.md", text + "\n")
    return text
