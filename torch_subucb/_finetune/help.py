"""List the settings and their defaults, for `--help`."""

from __future__ import annotations

import textwrap
from typing import Literal, get_args, get_origin

from .config import HINTS, Config, flat_settings

# Defaults that a run works out, where the config holds only a placeholder.
_CHOSEN = {
    "output": "runs/NAME",
    "model.name": "required: a hub name, a folder or a GGUF file",
    "model.dtype": "the fastest",
    "model.targets": "every linear layer of the blocks",
    "data.name": "required: a file, a folder or a hub name",
    "data.max_length": "256, or 1024 for chat",
    "task.kind": "found from the data",
    "optimizer.name": "subspace-ucb; other optimizer.KEYs go to its constructor",
    "train.steps": "until validation stops improving, if no other budget is set",
    "train.batch_size": "16, or 4 for chat",
}


def settings_help() -> str:
    config = Config(optimizer={"name": None})
    defaults = {"output": None, **flat_settings(config)}
    lines = ["settings and their defaults (docs/command-line.md explains them):"]
    for key, value in defaults.items():
        text = _CHOSEN.get(key) or _shown(value)
        if get_origin(hint := HINTS.get(key)) is Literal:
            text += f" ({', '.join(get_args(hint))})"
        lines += textwrap.wrap(text, 100, initial_indent=f"  {key:26}", subsequent_indent=" " * 28)
    return "\n".join(lines)


def _shown(value: object) -> str:
    if value is None or value == {}:
        return "unset"
    return str(value).lower() if isinstance(value, bool) else str(value)
