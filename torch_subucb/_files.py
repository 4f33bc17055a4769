"""Write a file or a folder whole, or not at all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock  # torch needs it too

PARTIAL = ".partial-"  # what is still being written has a name that begins so


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` make a file or a folder aside, and put that in the place of `path`.

    An empty folder is filled and not replaced, since it may be a mount, or a shell's working one.
    """
    path = path.absolute()
    if path.is_dir() and not any(x for x in path.iterdir() if not x.name.startswith(PARTIAL)):
        with _staged(path, path / f"{PARTIAL}contents") as stage:
            write(stage / "new")
            _flush(stage)
            # A model's config goes last, so nothing loads a folder that is half filled.
            names = sorted(os.listdir(stage / "new"), key=lambda name: name == "config.json")  # noqa: PTH208
            for name in names:
                (stage / "new" / name).replace(path / name)
    else:
        write_together(path.parent, [path.name], lambda stage: write(stage / path.name))


def write_together(folder: Path, names: Sequence[str], write: Callable[[Path], object]) -> None:
    """Have `write` make some of these `names` in a stage, and replace all of them in `folder`.

    The old ones are gone before a new one comes, so the two never mix. The last name leaves first
    and comes last, so the others are whole if it is there.
    """
    with _staged(folder / names[-1], folder / f"{PARTIAL}{names[-1]}") as stage:
        write(stage)
        _flush(stage)
        if names[1:] or (folder / names[0]).is_dir():  # a lone file is replaced in one step
            for name in reversed(names):
                with suppress(FileNotFoundError):
                    (folder / name).rename(stage / f"old-{name}")
        for name in names:
            if (stage / name).exists():
                (stage / name).replace(folder / name)


@contextmanager
def _staged(target: Path, stage: Path) -> Iterator[Path]:
    """Give an empty folder that no other process uses. What a killed one left there is removed."""
    with locked(stage.with_name(f"{stage.name}.lock"), f"Another process is writing {target}."):
        shutil.rmtree(stage, ignore_errors=True)
        try:
            stage.mkdir()
            yield stage
        except Exception as error:  # torch and safetensors each wrap a full disk in their own
            free = shutil.disk_usage(stage.parent).free
            room = "" if isinstance(error, ValueError) else f" The disk has {free:,} bytes free."
            message = f"Could not write {target} ({error}).{room} What was saved before is intact."
            raise OSError(message) from error
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def _flush(stage: Path) -> None:
    os.umask(umask := os.umask(0o077))
    for file in stage.rglob("*"):
        if file.is_file() and file.stat().st_nlink == 1:  # a link was not written to
            file.chmod(0o666 & ~umask)  # safetensors makes its files private
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock file `path`, or raise `refusal`. The system frees it if the process dies."""
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OSError(refusal) from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


def stamp(path: Path) -> tuple[int, ...]:
    """Return what changes when a file is written to, or replaced."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
