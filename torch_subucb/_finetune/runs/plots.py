"""Plot losses."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._files import write_whole

AXES = {"seconds": "wall time (s)", "forwards": "cost in forward passes"}


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    for text in figure.axes[-1].legend(frameon=False).get_texts():
        text.set_parse_math(False)
    write_whole(path, lambda partial: figure.savefig(partial, dpi=120))


def plot_run(path: Path, losses: list[float], curve: list[dict[str, float]]) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(losses, alpha=0.35, linewidth=1, label="training batch")
    axes.plot([p["step"] for p in curve], [p["loss"] for p in curve], "o-", label="validation")
    axes.set(xlabel="step", ylabel="loss")
    _save(figure, path)


def _curves(runs: list[dict[str, Any]], axis: str) -> tuple[Any, Any]:
    """Return the validation loss of several runs against `axis`, at the first run's points."""
    curves = [[(p[axis], p["loss"]) for p in run["validation"]] for run in runs]
    x = np.array([point[0] for point in curves[0]])
    return x, np.array([np.interp(x, *np.array(curve, float).T) for curve in curves])


def mean_curve(runs: list[dict[str, Any]], axis: str) -> tuple[Any, Any]:
    x, losses = _curves(runs, axis)
    return x, losses.mean(0)


def plot_comparison(path: Path, chosen: dict[str, list[dict[str, Any]]], axis: str) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for label, runs in chosen.items():
        finished = [run for run in runs if not run["diverged"]]
        note = "" if finished == runs else f" ({len(runs) - len(finished)} of {len(runs)} diverged)"
        x, mean = mean_curve(finished, axis) if finished else ([], [])
        (line,) = axes.plot(x, mean, "o-", label=label + note)
        if len(finished) > 1:
            spread = _curves(finished, axis)[1].std(0, ddof=1)
            axes.fill_between(x, mean - spread, mean + spread, color=line.get_color(), alpha=0.2)
    axes.set(xlabel=AXES[axis], ylabel="validation loss")
    _save(figure, path)
