"""Keep a run's folder: its lock, its JSON files and its checkpoints."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from ... import _files
from ..errors import UsageError
from ..migrations import migrate_checkpoint

FORMAT_VERSION = 2  # of checkpoints and of every JSON file
LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out."""
    if folder.is_file():
        raise UsageError(f"output={folder} is a file.")
    is_new, refusal = not folder.exists(), f"Another run is using {folder}. Set another `output`."
    try:
        with _files.locked(folder / LOCK, refusal):
            yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # if the run left nothing


def write_text(path: Path, text: str) -> None:
    _files.write_whole(path, lambda partial: partial.write_text(text, encoding="utf-8"))


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    write_text(path, json.dumps(finite({"version": FORMAT_VERSION, **content}), indent=1) + "\n")


def finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path) -> dict[str, Any]:
    try:
        return _versioned(json.loads(path.read_text(encoding="utf-8")), path)
    except (OSError, ValueError) as error:
        raise UsageError(f"Could not read {path}: {error}") from None


def _versioned(content: Any, path: Path) -> dict[str, Any]:
    if not isinstance(content, dict) or not isinstance(content.get("version"), int):
        raise ValueError("it was not written by torch-subucb")
    if content["version"] > FORMAT_VERSION:
        raise UsageError(f"{path} has format version {content['version']}. Upgrade torch-subucb.")
    return content


def _checkpoints(folder: Path) -> list[Path]:
    return sorted(folder.glob("checkpoint-*.pt"))


def is_finished(folder: Path) -> bool:
    """Return whether the run's outputs are there, and no checkpoint is later than they are."""
    if not ((folder / "model").is_dir() and (folder / "metrics.json").is_file()):
        return False
    steps = read_json(folder / "metrics.json")["spent"]["steps"]
    return all(path.name <= f"checkpoint-{steps:09}.pt" for path in _checkpoints(folder))


def save_checkpoint(folder: Path, step: int, content: dict[str, Any]) -> None:
    """Keep this checkpoint and the one before."""
    path = folder / f"checkpoint-{step:09}.pt"
    _files.write_whole(
        path, lambda partial: torch.save({"version": FORMAT_VERSION, **content}, partial)
    )
    for old in _checkpoints(folder)[:-2]:
        old.unlink()


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """Return the newest checkpoint, if any. No pickled code is run."""
    found = _checkpoints(folder)
    if not found:
        return None
    try:
        with zipfile.ZipFile(found[-1]) as archive:
            if archive.testzip() is not None:  # `torch.load` does not check the checksums
                raise ValueError("a checksum is wrong")
        state = _versioned(torch.load(found[-1], map_location="cpu", weights_only=True), found[-1])
        migrate_checkpoint(state)
        return state
    except UsageError:
        raise
    except Exception as error:
        fallback = f"resume from {found[-2].name}" if len(found) > 1 else "start again"
        cause = str(error).partition("\n")[0][:100]
        raise UsageError(f"{found[-1]} is damaged ({cause}). Delete it to {fallback}.") from None
