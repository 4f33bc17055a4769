"""Find a user's file, unpack it and decode it. Every text file is read through here."""

from __future__ import annotations

import difflib
import io
import lzma
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO

import charset_normalizer
import fsspec
import zstandard

from ..errors import UsageError

LONGEST = 2**25  # characters in a line, a cell or a JSON record
COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zip")
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def locate(name: str) -> Path:
    """Return a path. `package:NAME/...` lies in an installed package, which is not imported."""
    if not name.startswith("package:"):
        return Path(name).expanduser()
    package, _, inside = name.removeprefix("package:").partition("/")
    spec = find_spec(package) if package.isidentifier() else None
    if spec is None or spec.origin is None:
        raise UsageError(f"{name} is not installed. Give a hub name or a folder in its place.")
    return Path(spec.origin).parent / inside


def is_path(name: str) -> bool:
    """Return whether it must be a local path, since a hub's names are `name` or `owner/name`."""
    parts = name.split("/")
    marked = name.startswith((".", "/", "~", "package:")) or "\\" in name or not parts[-1]
    return marked or len(parts) > 2


def no_such(path: Path) -> str:
    """Say that `path` does not exist, and what is near it."""
    missing = next((part for part in [*path.parents[::-1], path] if not part.exists()), path)
    siblings = [x.name for x in missing.parent.iterdir()] if missing.parent.is_dir() else []
    near = difflib.get_close_matches(missing.name, siblings, n=1, cutoff=0.7)
    hint = (
        f" Did you mean {missing.with_name(near[0]) / path.relative_to(missing)}?" if near else ""
    )
    return f"There is no file or folder {path}.{hint}"


def _member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX/" not in n]
    if len(names) != 1:
        raise UsageError(f"{path} holds {len(names)} files. Unpack it, and name one or the folder.")
    return names[0]


def kind_of(path: Path) -> str:
    """Return the suffix, once any compression is taken off."""
    if path.suffix.lower() == ".zip" and path.is_file():
        with _reading(path), zipfile.ZipFile(path) as archive:
            return Path(_member(archive, path)).suffix.lower()
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """An archive that is encrypted, or packed in an unknown way, gives a RuntimeError."""
    of_archives = (zipfile.BadZipFile, RuntimeError) if path.suffix.lower() == ".zip" else ()
    try:
        yield
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zstandard.ZstdError,
        *of_archives,
    ) as error:
        raise UsageError(f"Could not read {path}: {error}") from None


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    if not path.is_file():
        raise UsageError(f"{path} is a folder." if path.is_dir() else no_such(path))
    with _reading(path):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive, archive.open(_member(archive, path)) as stream:
                yield stream
        else:
            compression = fsspec.utils.infer_compression(path.name)
            with fsspec.filesystem("file").open(path, compression=compression) as stream:
                yield stream


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[IO[str]]:
    """Line ends are left as they are. A code page is never guessed, since many fit any file."""
    with open_bytes(path) as stream:
        head = stream.read(2**10)
    match = charset_normalizer.from_bytes(head, cp_isolation=_UNICODE, threshold=1).best()
    if match is not None and (match.bom or b"\0" in head):
        encoding = match.encoding.replace("utf_8", "utf-8-sig")
    with open_bytes(path) as stream:
        try:
            text = io.TextIOWrapper(stream, encoding or "utf-8", newline="")
        except LookupError:
            raise UsageError(f"There is no encoding named {encoding!r}.") from None
        try:
            yield text
        except UnicodeError as error:
            raise UsageError(
                f"{path} is not {text.encoding}: {_near(error)}. Save the file as UTF-8, or for "
                "data name its code page, as in data.encoding=cp1252."
            ) from None


def _near(error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError):
        return str(error)
    before = error.object[max(error.start - 30, 0) : error.start].decode("ascii", "ignore")
    return f"it has the byte 0x{error.object[error.start]:02x} after {before!r}"


def lines_of(stream: IO[str], path: Path) -> Iterator[str]:
    """Yield the lines with their ends, without the marks that joining files leaves between them."""
    while line := stream.readline(LONGEST + 1):
        if len(line) > LONGEST:
            raise UsageError(f"{path} has a line over the limit of {LONGEST:,} characters.")
        if line := line.lstrip("\ufeff").rstrip("\x1a"):
            yield line


def tidied(text: str) -> str:
    """Remove the differences that no one can see: composition, line ends, odd spaces and NULs."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\0", "")
