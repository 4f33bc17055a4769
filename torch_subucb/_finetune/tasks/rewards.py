"""Define what the tasks' rewards share: a function of the user's, and micro-batches."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..data.records import Row
from ..named import load_named


def call_function(name: str, rows: Sequence[Row | None], **given: list[Any]) -> Any:
    """Call a reward function as TRL does: by keyword, with a list for each column."""
    function, cells = load_named(name, "task.objective"), [row.cells for row in rows if row]
    columns = {key: [example.get(key) for example in cells] for row in cells for key in row}
    prompts = columns.get("prompt", columns.get("text", [None] * len(cells)))
    loggers = dict.fromkeys(("log_extra", "log_metric"), lambda *_, **__: None)
    arguments = loggers | columns | {"prompts": prompts} | given
    taken = inspect.signature(function).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        arguments = {key: value for key, value in arguments.items() if key in taken}
    found = function(**arguments)
    return asyncio.run(found) if inspect.iscoroutine(found) else found


def mean_of(closures: Sequence[Callable[[], Tensor]]) -> Callable[[], Tensor]:
    return lambda: torch.stack([closure() for closure in closures]).mean()
