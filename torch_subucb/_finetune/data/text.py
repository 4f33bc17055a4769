"""Find a user's file, unpack it and decode it. Every text file is read through here."""

from __future__ import annotations

import bz2
import codecs
import difflib
import gzip
import io
import lzma
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from ..errors import UsageError

LONGEST = 2**25  # characters in a line, a cell or a JSON record
COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zip")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def locate(name: str) -> Path:
    """A path, where `package:NAME/...` lies inside an installed package, which is not imported."""
    if not name.startswith("package:"):
        return Path(name).expanduser()
    package, _, inside = name.removeprefix("package:").partition("/")
    spec = find_spec(package) if package.isidentifier() else None
    if spec is None or spec.origin is None:
        raise UsageError(f"{name} is not installed. Give a hub name or a folder in its place.")
    return Path(spec.origin).parent / inside


def is_path(name: str) -> bool:
    """Whether it can only mean a local path, since a hub's names are `name` or `owner/name`."""
    parts = name.split("/")
    marked = name.startswith((".", "/", "~", "package:")) or "\\" in name or not parts[-1]
    return marked or len(parts) > 2


def no_such(path: Path) -> str:
    """Says that `path` does not exist, and what is near it."""
    missing = next((part for part in [*path.parents[::-1], path] if not part.exists()), path)
    siblings = [x.name for x in missing.parent.iterdir()] if missing.parent.is_dir() else []
    near = difflib.get_close_matches(missing.name, siblings, n=1, cutoff=0.7)
    hint = (
        f" Did you mean {missing.with_name(near[0]) / path.relative_to(missing)}?" if near else ""
    )
    return f"There is no file or folder {path}.{hint}"


def _unpacked(path: Path, stack: ExitStack) -> IO[bytes]:
    suffix = path.suffix.lower()
    if suffix == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        return stack.enter_context(archive.open(_member(archive, path)))
    if suffix == ".zst":
        import pyarrow as pa

        return stack.enter_context(io.BufferedReader(pa.input_stream(path, compression="zstd")))
    openers: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    return stack.enter_context(openers.get(suffix, open)(path, "rb"))


def _member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX/" not in n]
    if len(names) != 1:
        raise UsageError(f"{path} holds {len(names)} files. Unpack it, and name one or the folder.")
    return names[0]


def kind_of(path: Path) -> str:
    """The suffix, once any compression is taken off."""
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
    except (OSError, EOFError, zlib.error, lzma.LZMAError, *of_archives) as error:
        raise UsageError(f"Could not read {path}: {error}") from None


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    if not path.is_file():
        raise UsageError(f"{path} is a folder." if path.is_dir() else no_such(path))
    with _reading(path), ExitStack() as stack:
        yield _unpacked(path, stack)


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[IO[str]]:
    """Line ends are left as they are. A byte-order mark overrides `encoding`."""
    with open_bytes(path) as stream:
        head = stream.read(64)
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked is None and 4 * head.count(0) > len(head):  # UTF-16 with no mark
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    encoding = marked or encoding or "utf-8"
    with open_bytes(path) as stream:
        try:
            text = io.TextIOWrapper(stream, encoding, newline="")
        except LookupError:
            raise UsageError(f"There is no encoding named {encoding!r}.") from None
        try:
            yield text
        except UnicodeError:
            raise UsageError(
                f"{path}, {_bad_byte(path, encoding)} is not {encoding}. Save the file as UTF-8, "
                "or for data name its code page, as in data.encoding=cp1252."
            ) from None


def _bad_byte(path: Path, encoding: str) -> str:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with open_bytes(path) as stream:
        try:
            while chunk := stream.read(2**20):
                line += decoder.decode(chunk).count("\n")
        except UnicodeDecodeError as error:
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
            return f"line {line}: byte 0x{error.object[error.start]:02x}"
        except UnicodeError:
            pass
    return f"line {line}: the last character"


def lines_of(stream: IO[str], path: Path) -> Iterator[str]:
    """With their ends, and without the marks that joining files leaves between them."""
    while line := stream.readline(LONGEST + 1):
        if len(line) > LONGEST:
            raise UsageError(f"{path} has a line over the limit of {LONGEST:,} characters.")
        if line := line.lstrip("\ufeff").rstrip("\x1a"):
            yield line


def tidied(text: str) -> str:
    """Without the differences that no one can see: composition, line ends, odd spaces and NULs."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\0", "")
