"""What the tasks' rewards share: a function of the user's, and micro-batches."""

from __future__ import annotations

import asyncio
import importlib
import inspect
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
        if source.endswith(".py"):
            function = runpy.run_path(source).get(attribute)
        else:
            function = getattr(importlib.import_module(source), attribute, None)
    except Exception as error:
        raise UsageError(f"task.objective: could not load {source}: {error}") from None
    if not callable(function):
        raise UsageError(f"task.objective: {source} has no function `{attribute}`.")
    return function


def call_function(name: str, rows: Sequence[Row | None], **given: list[Any]) -> Any:
    """As TRL calls a reward function: by keyword, with a list for each column."""
    function, cells = load_function(name), [row.cells for row in rows if row]
    columns = {key: [own.get(key) for own in cells] for row in cells for key in row}
    prompts = columns.get("prompt", columns.get("text", [None] * len(cells)))
    loggers = dict.fromkeys(("log_extra", "log_metric"), lambda *_, **__: None)
    arguments = loggers | columns | {"prompts": prompts} | given
    taken = inspect.signature(function).parameters
    if not any(own.kind is own.VAR_KEYWORD for own in taken.values()):
        arguments = {key: value for key, value in arguments.items() if key in taken}
    found = function(**arguments)
    return asyncio.run(found) if inspect.iscoroutine(found) else found


def mean_of(closures: Sequence[Callable[[], Tensor]]) -> Callable[[], Tensor]:
    return lambda: torch.stack([closure() for closure in closures]).mean()
