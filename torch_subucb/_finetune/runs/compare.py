"""`torch-subucb compare`: methods × grids × seeds, each run in a process of its own."""

from __future__ import annotations

import hashlib
import inspect
import json
import math
import multiprocessing
import re
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch

from ..._rewards import RewardError
from ..config import CompareConfig, Config, changed_settings, takes_list, with_settings
from ..errors import UsageError, note, suggestion
from ..quiet import quiet_libraries
from .methods import METHODS, check_method, method_of
from .report import write_report
from .run import Run
from .storage import locked, read_json, write_json

BLOW_UP = 3  # times the starting validation loss, beyond which a run has diverged
DEFAULT_STEPS = 300
MOST_EXTENSIONS = 4
TIE = 1.005
Result = dict[str, Any]


def compare(config: Config, only: Sequence[str] = ()) -> str:
    """Run whatever has no result yet, write the report, and return its table."""
    methods = {
        label: {"name": label, **options} if label in METHODS else options
        for label, options in config.compare.methods.items()
    }
    if not methods:
        raise UsageError("compare.methods is empty. List some, as in `mezo: {lr: [1e-4, 1e-3]}`.")
    for label in set(only) - methods.keys():
        raise UsageError(f"compare.methods has no `{label}`. {suggestion(label, methods)}")
    for label, options in methods.items():
        check_method(
            {k: v for k, v in options.items() if "." not in k} if options else {"name": label}
        )
    config.train.steps = config.train.steps if config.train.has_budget else DEFAULT_STEPS
    config.train.keep_best &= "train.keep_best" in config.given
    folder = Path(config.output) / "compare"
    if folder.is_dir() and any(folder.iterdir()) and not (folder / "runs").is_dir():
        raise UsageError(f"{folder} holds something other than a comparison. Set another `output`.")
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    with locked(folder):
        chosen = (label for label in methods if not only or label in only)
        searches = {x: _search(config, x, methods[x], folder / "runs") for x in chosen}
        return write_report(folder, config, searches)


def _search(config: Config, label: str, options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Choose a point of the grid on validation loss, and run the other seeds there."""
    seeds, first = config.compare.seeds, config.train.seed
    seeds = list(dict.fromkeys(seeds) if isinstance(seeds, list) else range(first, first + seeds))
    searched, runs = seeds[: config.compare.search_seeds], list[Result]()

    def fetch(point: dict[str, Any], lr: float | None, seed: int, test_below: float) -> Result:
        settings = options | point | ({} if lr is None else {"lr": lr})
        single = with_settings(config, {key: x for key, x in settings.items() if "." in key})
        single.optimizer = {key: x for key, x in settings.items() if "." not in key}
        single.output, single.train.seed, single.compare = "", seed, CompareConfig()
        title = ", ".join([label, *(f"{key} {value}" for key, value in point.items())])
        runs.append({"lr": lr, "point": point, **_result(single, title, folder, test_below)})
        return runs[-1]

    grids = _grids(label, options)
    points = [dict(zip(grids, values, strict=True)) for values in product(*grids.values())]
    found = [_search_rates(partial(fetch, x), label, options, searched) for x in points]
    (_, best, at_edge), point = min(zip(found, points, strict=True), key=lambda pair: pair[0][0])
    for seed in seeds[len(searched) :]:
        fetch(point, best, seed, math.inf)
    runs.sort(key=lambda run: (points.index(run["point"]), run["lr"] or 0))
    return {
        "options": options,
        "best_lr": best,
        "best_point": point,
        "best_at_edge": at_edge,
        "runs": runs,
    }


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
    """The best loss, its rate, and whether that is at an edge of the grid, which grows if so."""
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


def final_loss(result: Result) -> float:
    return math.inf if result["diverged"] else result["validation"][-1]["loss"]


def _result(config: Config, label: str, folder: Path, test_below: float) -> Result:
    """A run's result, from the file that its settings name or else from a new process."""
    settings = json.dumps(changed_settings(config), sort_keys=True)
    path = folder / f"{hashlib.sha256(settings.encode()).hexdigest()[:16]}.json"
    title = f"{label}, lr {config.optimizer.get('lr', 'default')}, seed {config.train.seed}"
    result = read_json(path) if path.exists() else None
    if result is None or (not result["tested"] and final_loss(result) <= test_below):
        first = not any(folder.glob("*.json"))
        server = "forkserver" in multiprocessing.get_all_start_methods()
        server &= not torch.accelerator.is_available()  # imports start CUDA, which cannot fork
        context: Any = multiprocessing.get_context("forkserver" if server else "spawn")
        context.set_forkserver_preload([__name__])
        try:
            with ProcessPoolExecutor(1, context) as pool:
                write_json(path, pool.submit(_train, config, test_below, first).result())
        except RewardError as error:
            raise UsageError(str(error)) from None
        except BrokenProcessPool:
            raise UsageError(f"The process for {title} died, perhaps for want of memory.") from None
        result = read_json(path)
    outcome = "diverged" if result["diverged"] else f"validation loss {final_loss(result):.4f}"
    print(f"{title}: {outcome}", flush=True)
    return result


def _train(config: Config, test_below: float, first: bool) -> Result:
    quiet_libraries()
    settings, run = changed_settings(config), Run(config)
    if first:
        run.announce()
    blown = False
    for _ in run.steps():
        if blown := run.curve[-1]["loss"] > BLOW_UP * run.curve[0]["loss"] > 0:
            break
    diverged = blown or run.diverged
    tested = diverged or run.curve[-1]["loss"] <= test_below
    test = run.evaluate("test") if tested and not diverged and "test" in run.examples else None
    record = {key: value for key, value in run.record().items() if key != "train_loss"}
    return {
        "settings": settings,
        "chance_loss": _chance_loss(run),
        "seed": config.train.seed,
        "diverged": diverged,
        "tested": tested,
        "test": test,
        **record,
    }


def _chance_loss(run: Run) -> float | None:
    """Of guessing each class as often as it occurs."""
    if run.config.task.kind not in ("classification", "choice"):
        return None
    counts = Counter(example.targets[0] for example in run.examples["validation"])
    return -sum(n / counts.total() * math.log(n / counts.total()) for n in counts.values())
