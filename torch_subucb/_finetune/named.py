"""Load the user's own code, which a config names as `FILE.py:NAME` or `MODULE:NAME`."""

from __future__ import annotations

import importlib
import runpy
import sys
from functools import cache
from modulefinder import ModuleFinder
from pathlib import Path
from typing import Any

from .errors import UsageError


def portable(name: str) -> str:
    """Return the name in a form that means the same from any folder."""
    source, _, attribute = name.rpartition(":")
    return f"{Path(source).expanduser().resolve()}:{attribute}" if source.endswith(".py") else name


def load_named(name: str, setting: str) -> Any:
    """This runs the code, so only training calls it."""
    return _load(portable(name), setting)


@cache
def _load(name: str, setting: str) -> Any:
    source, _, attribute = name.rpartition(":")
    sys.path.append(str(Path(source).parent if source.endswith(".py") else Path.cwd()))
    try:
        if source.endswith(".py"):
            found = runpy.run_path(source).get(attribute)
        else:
            found = getattr(importlib.import_module(source), attribute, None)
    except Exception as error:
        raise UsageError(f"{setting}: could not load {source}: {error}") from None
    if not callable(found):
        kind = "function" if setting == "task.objective" else "class"
        raise UsageError(f"{setting}: {source} has no {kind} `{attribute}`.")
    return found


def source_files(name: str) -> list[Path]:
    """Return the files of some loaded code: its package's, or those beside it that it imports."""
    source = portable(name).rpartition(":")[0]
    path = Path(source if source.endswith(".py") else str(sys.modules[source].__file__))
    if not source.endswith(".py") and sys.modules[source].__package__:
        return list(path.parent.rglob("*.py"))
    finder = ModuleFinder([str(path.parent)])
    finder.run_script(str(path))
    return sorted(Path(x.__file__) for x in finder.modules.values() if x.__file__)  # type: ignore[attr-defined]
