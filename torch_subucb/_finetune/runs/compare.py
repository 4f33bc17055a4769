"""`torch-subucb compare` searches each method's grid, and runs its best point on every seed."""

from __future__ import annotations

import inspect
import math
import re
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from ..config import CompareConfig, Config, takes_list, with_settings
from ..errors import UsageError, note, suggestion
from .methods import METHODS, check_method, method_of, reverse_mode_of
from .report import write_report
from .results import Missing, Result, Results, final_loss
from .storage import locked

DEFAULT_STEPS = 300
MOST_EXTENSIONS = 4
TIE = 1.005
Options = dict[str, Any]  # the optimizer's own, and settings as `section.key`
_IDLE = {  # what a method cannot set, and why
    "train.seed": "Give compare.seeds.",
    "output": "All methods share one.",
    "compare.": "It applies to all methods.",
    "optimizer.": "Give the option by its own name, as in `lr`.",
    "model.local": "Set model.name.",
    "data.local": "Set data.name.",
    "train.checkpoint_every": "A comparison writes no checkpoints.",
    "train.tensorboard": "A comparison writes no logs.",
}


def compare(config: Config, only: Sequence[str] = ()) -> str:
    """Run whatever has no result yet, write the report, and return its table."""
    methods = _checked_methods(config, only)
    folder = Path(config.output) / "compare"
    if folder.is_dir() and any(folder.iterdir()) and not (folder / "runs").is_dir():
        raise UsageError(f"{folder} holds something other than a comparison. Set another `output`.")
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    with locked(folder):
        results, searches = Results(folder / "runs"), {}
        untrained = [results.untrained(_single(config, {}, seed)) for seed in _seeds(config)]
        for label, options in methods.items():
            fetch = partial(results.trained, stored_only=bool(only) and label not in only)
            try:
                searches[label] = _search(config, label, options, fetch)
            except Missing:
                note(f"{label} is left out of the table, since some of its runs are not stored.")
        return write_report(folder, config, untrained, searches)


def _checked_methods(config: Config, only: Sequence[str]) -> dict[str, Options]:
    methods = {
        label: {"name": label, **options} if label in METHODS or not options else options
        for label, options in config.compare.methods.items()
    }
    if not methods:
        raise UsageError("compare.methods is empty. List some, as in `mezo: {lr: [1e-4, 1e-3]}`.")
    if config.optimizer:
        note("`compare` does not use the `optimizer` section. Each method has its own options.")
    for label in only:
        if label not in methods:
            raise UsageError(f"compare.methods has no `{label}`. {suggestion(label, methods)}")
    for label, options in methods.items():
        for key, (start, advice) in product(options, _IDLE.items()):
            if key.startswith(start):
                raise UsageError(f"compare.methods.{label} cannot set {key}. {advice}")
        check_method({key: value for key, value in options.items() if "." not in key})
    return methods


def _seeds(config: Config) -> list[int]:
    seeds, first = config.compare.seeds, config.train.seed
    return list(dict.fromkeys(seeds) if isinstance(seeds, list) else range(first, first + seeds))


def _single(config: Config, options: Options, seed: int) -> Config:
    """Return the config of one run."""
    single = with_settings(config, {key: x for key, x in options.items() if "." in key})
    single.optimizer = {key: x for key, x in options.items() if "." not in key}
    single.output, single.train.seed, single.compare = "", seed, CompareConfig()
    if not single.train.has_budget:
        single.train.steps = DEFAULT_STEPS
    if "train.keep_best" not in single.given:
        single.train.keep_best = single.train.best_by is not None
    return single


def _search(
    config: Config, label: str, options: Options, fetch: Callable[..., Result]
) -> dict[str, Any]:
    """Choose a point of the grid on validation loss, and run the other seeds there."""
    seeds, runs = _seeds(config), list[Result]()
    searched = seeds[: config.compare.search_seeds]

    def run(point: Options, lr: float | None, seed: int, test_below: float) -> Result:
        single = _single(config, options | point | ({} if lr is None else {"lr": lr}), seed)
        title = ", ".join([label, *(f"{key} {value}" for key, value in point.items())])
        runs.append({"lr": lr, "point": point, **fetch(single, title, test_below)})
        return runs[-1]

    grids = _grids(label, options)
    points = [dict(zip(grids, values, strict=True)) for values in product(*grids.values())]
    found = [_search_rates(partial(run, x), label, options, searched) for x in points]
    _refuse_idle_settings(label, grids, runs)
    (_, best, at_edge), point = min(zip(found, points, strict=True), key=lambda pair: pair[0][0])
    for seed in seeds[len(searched) :]:
        run(point, best, seed, math.inf)
    runs.sort(key=lambda run: (points.index(run["point"]), run["lr"] or 0))
    return {
        "options": options,
        "reverse_mode": reverse_mode_of(options | point),
        "best_lr": best,
        "best_point": point,
        "best_at_edge": at_edge,
        "runs": runs,
    }


def _refuse_idle_settings(label: str, grids: dict[str, list[Any]], runs: list[Result]) -> None:
    """Refuse a grid whose values all gave the same run, as LoRA's rank does with no adapter."""
    curves = [tuple(point["loss"] for point in run["validation"]) for run in runs]
    moved = [(run, x) for run, x in zip(runs, curves, strict=True) if x[-1] not in (x[0], None)]
    for key, values in grids.items():
        losses = [{x for run, x in moved if run["point"][key] == value} for value in values]
        if values[1:] and losses[0] and all(own == losses[0] for own in losses):
            raise UsageError(
                f"compare.methods.{label}.{key} does not act: its values all give the same losses. "
                "Give it one value, or give each value a method of its own."
            )


def _grids(label: str, options: dict[str, Any]) -> dict[str, list[Any]]:
    """A list is a grid, unless its setting takes a list. That is searched by a list of lists."""
    taken, grids = inspect.signature(method_of(options)[1]).parameters, {}
    for key, values in options.items():
        if isinstance(values, list) and key != "lr":
            hint = f"{taken[key].annotation} {type(taken[key].default)}" if key in taken else ""
            is_one = takes_list(key) or re.search("Sequence|Selectors|tuple|list", hint)
            if not values:
                raise UsageError(f"compare.methods.{label}.{key} is an empty list.")
            if is_one and not all(isinstance(value, list) for value in values):
                note(f"{label}: {key}={values} is one value. To search it, give a list of lists.")
            else:
                grids[key] = values
    return grids


def _search_rates(
    fetch: Callable[..., Result], label: str, options: dict[str, Any], seeds: list[int]
) -> tuple[float, float | None, bool]:
    """Return the best loss, its rate, and whether that is still at the growing grid's edge."""
    rates = options.get("lr")
    grid: list[Any] = rates if isinstance(rates, list) else [rates]
    if isinstance(rates, list):
        if not rates or not all(type(lr) in (int, float) and lr > 0 for lr in rates):
            raise UsageError(f"compare.methods.{label}.lr must list positive numbers.")
        grid = sorted(set(rates))
    results: dict[float | None, list[Result]] = {}

    def mean_loss(lr: float | None) -> float:
        return statistics.fmean(final_loss(result) for result in results[lr])

    for extensions in range(MOST_EXTENSIONS + 1):
        for lr in grid:
            if lr not in results:
                # With one seed, a run that does not lead cannot be chosen and needs no test.
                lead = min(map(mean_loss, results), default=math.inf)
                bar = lead if len(seeds) == 1 else math.inf
                results[lr] = [fetch(lr, seed, bar) for seed in seeds]
        best = min(grid, key=mean_loss)
        at_edge = len(grid) > 1 and best in (grid[0], grid[-1])
        # Rates too small to learn anything all tie, and the best of those means nothing.
        upwards = len(grid) > 1 and mean_loss(grid[-1]) <= TIE * mean_loss(best) < math.inf
        if not (at_edge or upwards) or extensions == MOST_EXTENSIONS:
            break
        edge, inner = grid[:-3:-1] if upwards else grid[:2]
        grid = sorted([*grid, float(f"{edge * edge / inner:.2g}")])
    return mean_loss(best), best, at_edge
