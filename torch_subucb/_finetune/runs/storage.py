"""Write a run's files whole or not at all."""

from __future__ import annotations

import json
import math
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import torch

from ..errors import UsageError

FORMAT_VERSION = 1  # of checkpoints and of every JSON file
LOCK = ".lock"


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` make a file or a folder beside `path`, flush it, and rename it."""
    path = path.absolute()
    partial, old = (path.with_name(f".partial-{x}{path.name}") for x in ("", "old-"))
    try:
        _remove(partial)
        write(partial)
        os.umask(umask := os.umask(0o077))
        for file in partial.rglob("*") if partial.is_dir() else [partial]:
            if file.is_file() and file.stat().st_nlink == 1:  # a link was not written to
                file.chmod(0o666 & ~umask)  # safetensors makes its files private
                with file.open("rb+") as stream:
                    os.fsync(stream.fileno())
        if path.is_dir() and any(path.iterdir()):
            _remove(old)
            path.rename(old)
        if path.is_dir():  # it may be a shell's working folder
            for child in list(partial.iterdir()):
                shutil.move(child, path)
        else:
            partial.replace(path)
        _remove(partial)
        _remove(old)
    except Exception as error:  # torch and safetensors each wrap a full disk in their own error
        _remove(partial)
        free = shutil.disk_usage(path.parent).free
        room = f" The disk has {free:,} bytes free." * (not isinstance(error, ValueError))
        raise UsageError(
            f"Could not write {path} ({error}).{room} What was saved before is intact."
        ) from error


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system lets go of the lock when its process dies."""
    if folder.is_file():
        raise UsageError(f"output={folder} is a file.")
    is_new, lock = not folder.exists(), filelock.FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise UsageError(f"Another run is using {folder}. Set output=ANOTHER_FOLDER.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
            if is_new:
                folder.rmdir()  # if the run left nothing
        lock.release()


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_atomically(path, lambda partial: partial.write_text(text, encoding="utf-8"))


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null."""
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


def save_checkpoint(folder: Path, step: int, content: dict[str, Any]) -> None:
    """Keep this checkpoint and the one before."""
    path = folder / f"checkpoint-{step:09}.pt"
    write_atomically(
        path, lambda partial: torch.save({"version": FORMAT_VERSION, **content}, partial)
    )
    for old in _checkpoints(folder)[:-2]:
        old.unlink()


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The newest checkpoint, if any. No pickled code is run."""
    found = _checkpoints(folder)
    if not found:
        return None
    try:
        with zipfile.ZipFile(found[-1]) as archive:
            if archive.testzip() is not None:  # `torch.load` does not check the checksums
                raise ValueError("a checksum is wrong")
        return _versioned(torch.load(found[-1], map_location="cpu", weights_only=True), found[-1])
    except UsageError:
        raise
    except Exception as error:
        fallback = f"resume from {found[-2].name}" if len(found) > 1 else "start again"
        cause = str(error).partition("\n")[0][:100]
        raise UsageError(f"{found[-1]} is damaged ({cause}). Delete it to {fallback}.") from None
