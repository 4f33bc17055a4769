"""Log a run's curves in TensorBoard, through Accelerate's tracker."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..._extras import require
from .run import Run

_OF_A_STEP = ("step_size", "backtracks", "calls", "bound", "bonus")


@contextmanager
def tracking(run: Run, folder: Path) -> Iterator[Callable[[], None]]:
    """Give the function to call after each step."""
    if not run.config.train.tensorboard:
        yield lambda: None
        return
    require("tensorboard", "tensorboard")
    from accelerate import PartialState
    from accelerate.tracking import TensorBoardTracker

    PartialState()  # a tracker asks it whether this is the main process
    tracker, told = TensorBoardTracker("tensorboard", folder), len(run.curve)
    tracker.start()

    def track() -> None:
        nonlocal told
        report = getattr(run.optimizer, "last_step", None)
        values = {"loss": run.losses[-1]} | {x: getattr(report, x, None) for x in _OF_A_STEP}
        tracker.log({f"train/{k}": x for k, x in values.items() if x is not None}, run.spent.steps)
        for point in run.curve[told:]:
            metrics = point.keys() - {"step", "seconds", "forwards", "progress"}
            tracker.log({f"validation/{key}": point[key] for key in metrics}, point["step"])
        told = len(run.curve)

    try:
        yield track
    finally:
        tracker.finish()
