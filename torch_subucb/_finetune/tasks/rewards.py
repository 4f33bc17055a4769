"""What the tasks' rewards share: a function of the user's, and micro-batches."""

from __future__ import annotations

import importlib
import runpy
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..data.records import Row
from ..errors import UsageError

Function = Callable[..., Any]


@cache
def load_function(name: str) -> Function:
    """From `FILE.py:FUNCTION` or `MODULE:FUNCTION`."""
    source, _, attribute = name.rpartition(":")
    sys.path.append(str(Path(source).resolve().parent if source.endswith(".py") else Path.cwd()))
    try:
        is_file = source.endswith(".py")
        names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    except Exception as error:
        raise UsageError(f"task.objective: could not load {source}: {error}") from None
    if not callable(names.get(attribute)):
        raise UsageError(f"task.objective: {source} has no function `{attribute}`.")
    return names[attribute]


def call_function(name: str, completions: list[Any], rows: Sequence[Row | None]) -> Any:
    """As TRL calls a reward function: by keyword, with a list for each column."""
    cells = [row.cells for row in rows if row]
    columns = {key: [own.get(key) for own in cells] for row in cells for key in row}
    prompts = columns.get("prompt", columns.get("text", [None] * len(cells)))
    return load_function(name)(**columns | {"prompts": prompts, "completions": completions})


def mean_of(closures: Sequence[Callable[[], Tensor]]) -> Callable[[], Tensor]:
    return lambda: torch.stack([closure() for closure in closures]).mean()
