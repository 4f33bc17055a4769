"""Give each run of a comparison a process of its own, and keep its result on the disk."""

from __future__ import annotations

import math
import multiprocessing
import statistics
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import torch

from ..._rewards import RewardError
from ..config import Config, TrainConfig, changed_settings
from ..errors import UsageError
from ..quiet import quiet_libraries
from .answers import written_answers
from .inputs import Inputs
from .meters import peak_memory
from .run import Run
from .storage import read_json, write_json

BLOW_UP = 3  # times the starting validation loss, beyond which a run has diverged
_RECENT = 10  # steps whose training loss tells overfitting from that
_WRITTEN = 100  # test rows at most, whose answers are generated
Result = dict[str, Any]


class Missing(Exception):
    """A result is not stored, or its inputs have changed."""


class Results:
    def __init__(self, folder: Path) -> None:
        self._folder, self._inputs = folder, Inputs()

    def untrained(self, config: Config) -> Result:
        """Return the figures of the model as a run finds it."""
        train = config.train
        config.train = TrainConfig(
            batch_size=train.batch_size, threads=train.threads, seed=train.seed
        )
        path = self._folder / f"untrained-{self._inputs.digest(config)}.json"
        if not path.exists():
            is_first = not any(self._folder.glob("*.json"))
            write_json(path, _in_process("the untrained model", _evaluate, config, is_first))
        return read_json(path)

    def trained(
        self, config: Config, label: str, test_below: float, *, stored_only: bool
    ) -> Result:
        """Return a run's result. It is tested only if its validation loss is `test_below`."""
        path = self._folder / f"{self._inputs.digest(config)}.json"
        title = f"{label}, lr {config.optimizer.get('lr', 'default')}, seed {config.train.seed}"
        result = read_json(path) if path.exists() else None
        if result is None or (not result["tested"] and final_loss(result) <= test_below):
            if stored_only:
                raise Missing
            write_json(path, _in_process(title, _train, config, test_below))
            result = read_json(path)
        outcome = "diverged" if result["diverged"] else f"validation loss {final_loss(result):.4f}"
        print(f"{title}: {outcome}", flush=True)
        return result


def final_loss(result: Result) -> float:
    return math.inf if result["diverged"] else result["kept"]["loss"]


def _in_process(title: str, work: Callable[..., Result], *args: Any) -> Result:
    has_server = "forkserver" in multiprocessing.get_all_start_methods()
    can_fork = has_server and not torch.accelerator.is_available()  # imports start CUDA
    context: Any = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload([f"{__package__}.preload", __name__])
    try:
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(work, *args).result()
    except RewardError as error:
        raise UsageError(str(error)) from None
    except BrokenProcessPool:
        raise UsageError(f"The process for {title} died, perhaps for want of memory.") from None


def _evaluate(config: Config, announces: bool) -> Result:
    quiet_libraries()
    run = Run(config)
    if announces:
        run.announce()
    return {
        "kept": run.evaluate("validation"),
        "test": _test(run),
        "spent": {"peak_bytes": peak_memory(run.model.device)},
    }


def _train(config: Config, test_below: float) -> Result:
    quiet_libraries()
    settings, run, has_blown_up = changed_settings(config), Run(config), False
    for _ in run.steps():
        has_blown_up = _has_blown_up(run)
        if has_blown_up:
            break
    diverged, kept = has_blown_up or run.diverged, run.use_best()
    tested = diverged or kept["loss"] <= test_below
    test = _test(run) if tested and not diverged else None
    record = {key: value for key, value in run.record().items() if key != "train_loss"}
    return {
        "settings": settings,
        "chance_loss": _chance_loss(run),
        "seed": config.train.seed,
        "diverged": diverged,
        "kept": kept,
        "tested": tested,
        "test": test,
        **record,
    }


def _has_blown_up(run: Run) -> bool:
    """A run that has kept better weights still counts, and so does one that merely overfits."""
    if run.best is not None and run.best["point"]["step"] > 0:
        return False
    start = run.curve[0]["loss"]
    overfits = statistics.fmean(run.losses[-_RECENT:]) < start
    return run.curve[-1]["loss"] > BLOW_UP * start > 0 and not overfits


def _test(run: Run) -> dict[str, float] | None:
    if "test" not in run.examples:
        return None
    found = run.evaluate("test")
    if "exact_match" not in found and (answers := written_answers(run, "test", _WRITTEN, shown=0)):
        found["exact_match"] = answers.exact_match
    return found


def _chance_loss(run: Run) -> float | None:
    """Return the loss of guessing each class as often as it occurs."""
    if run.config.task.kind not in ("classification", "choice"):
        return None
    counts = Counter(example.targets[0] for example in run.examples["validation"])
    return -sum(n / counts.total() * math.log(n / counts.total()) for n in counts.values())
