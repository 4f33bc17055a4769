"""The container: metadata, and tensors that are mapped from the disk.

The `gguf` package's own reader makes several arrays for each token, which takes many seconds.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gguf import GGML_QUANT_SIZES, GGMLQuantizationType

from . import GgufError

_FORMATS = dict(zip((*range(8), 10, 11, 12), "BbHhIif?Qqd", strict=True))
_FLOAT, _STRING, _ARRAY = 6, 8, 9
_ALIGNMENT = 32
_PART = re.compile(r"(.*)-(\d{5})-of-(\d{5})\.gguf")


@dataclass(frozen=True)
class Stored:
    """A tensor. `read` gives its bytes."""

    shape: tuple[int, ...]  # in torch's order
    kind: GGMLQuantizationType
    read: Callable[[], np.ndarray]

    @property
    def nbytes(self) -> int:
        weights, size = GGML_QUANT_SIZES[self.kind]
        return math.prod(self.shape) // weights * size


class _Cursor:
    def __init__(self, data: memoryview) -> None:
        self.data, self.at = data, 0

    def take(self, size: int) -> memoryview:
        self.at += size
        if self.at > len(self.data):
            raise EOFError
        return self.data[self.at - size : self.at]

    def number(self, code: str) -> Any:
        return struct.unpack(f"<{code}", self.take(struct.calcsize(f"<{code}")))[0]

    def text(self) -> str:
        return str(self.take(int.from_bytes(self.take(8), "little")), "utf-8", "replace")

    def value(self, kind: int) -> Any:
        if kind != _ARRAY:
            return self.text() if kind == _STRING else self.number(_FORMATS[kind])
        kind, count = self.number("I"), self.number("Q")
        if kind == _STRING:
            if 8 * count > len(self.data):
                raise EOFError
            return [self.text() for _ in range(count)]
        dtype = np.dtype(f"<{_FORMATS[kind]}")
        return np.frombuffer(self.take(count * dtype.itemsize), dtype).tolist()


class File:
    """All the parts of one, given its first. `entries` has each key and value as it is stored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata: dict[str, Any] = {}
        self.entries: dict[str, memoryview] = {}
        self.tensors: dict[str, Stored] = {}
        for part in map(Path, part_names(str(path))):
            if not part.is_file():
                raise GgufError(f"{part} is missing.")
            try:
                self._add(part)
            except EOFError:
                raise GgufError(f"{part} is truncated. Download it again.") from None
            except KeyError as error:
                raise GgufError(f"{part} is damaged: no value has the type {error}.") from None
        if self.metadata.get("split.tensors.count", len(self.tensors)) != len(self.tensors):
            raise GgufError(f"{path} is one of several parts. Keep the names that they came with.")

    def _add(self, path: Path) -> None:
        data = np.memmap(path, np.uint8, "c") if path.stat().st_size else np.zeros(0, np.uint8)
        cursor = _Cursor(data.data)
        if cursor.take(4) != b"GGUF":
            raise GgufError(f"{path} is not a GGUF file: it begins with {bytes(data[:24])!r}.")
        if (version := cursor.number("I")) not in (2, 3):
            raise GgufError(f"{path} has GGUF version {version}. Little-endian 2 and 3 are read.")
        count, keys, metadata = cursor.number("Q"), cursor.number("Q"), {}
        for _ in range(keys):
            start, key = cursor.at, cursor.text()
            metadata[key] = cursor.value(cursor.number("I"))
            self.entries.setdefault(key, cursor.data[start : cursor.at])
        self.metadata = metadata | self.metadata
        places = []
        for _ in range(count):
            name, sizes = cursor.text(), [cursor.number("Q") for _ in range(cursor.number("I"))]
            if (kind := cursor.number("I")) not in GGML_QUANT_SIZES:
                raise GgufError(f"{path}: {name!r} has the unknown type {kind}.")
            places.append((name, tuple(sizes[::-1]), kind, cursor.number("Q")))
        start = cursor.at + -cursor.at % (metadata.get("general.alignment") or _ALIGNMENT)
        for name, shape, kind, offset in places:
            stored = Stored(shape, GGMLQuantizationType(kind), data.view)
            raw = np.asarray(data[start + offset :][: stored.nbytes])
            if len(raw) < stored.nbytes:
                raise EOFError
            self.tensors[name] = Stored(shape, stored.kind, raw.view)


def part_names(first: str) -> list[str]:
    if not (match := _PART.fullmatch(first)):
        return [first]
    names = [f"{match[1]}-{n + 1:05}-of-{match[3]}.gguf" for n in range(int(match[3]))]
    if names[:1] != [first]:
        raise GgufError(f"{first} is not the first part. Name {match[1]}-00001-of-{match[3]}.gguf.")
    return names


def locate(name: str, revision: str | None = None) -> Path:
    """A local file, or `OWNER/REPOSITORY/FILE` from the hub."""
    path = Path(name).expanduser()
    if not re.fullmatch(r"\w[\w.-]*/[\w.-]+/.+", name) or Path(path.parts[0]).exists():
        return path
    from huggingface_hub import hf_hub_download

    repository, file = "/".join(path.parts[:2]), "/".join(path.parts[2:])
    try:
        parts = [hf_hub_download(repository, x, revision=revision) for x in part_names(file)]
    except Exception as error:  # each HTTP library has its own
        raise GgufError(f"There is no file {name}, and the hub did not give it: {error}") from None
    return Path(parts[0])


def _text(text: str) -> bytes:
    return struct.pack("<Q", len(data := text.encode())) + data


def entry(key: str, value: str | float) -> bytes:
    if isinstance(value, str):
        return _text(key) + struct.pack("<I", _STRING) + _text(value)
    return _text(key) + struct.pack("<If", _FLOAT, value)


def write(
    path: Path,
    entries: Iterable[bytes],
    tensors: Mapping[str, Stored],
    alignment: int | None = None,
) -> None:
    """One tensor is read at a time."""
    entries, offset, alignment = list(entries), 0, alignment or _ALIGNMENT
    with path.open("wb") as stream:
        stream.writelines([struct.pack("<4sIQQ", b"GGUF", 3, len(tensors), len(entries)), *entries])
        for name, x in tensors.items():
            layout = f"<I{len(x.shape)}QIQ"
            stream.write(
                _text(name) + struct.pack(layout, len(x.shape), *x.shape[::-1], x.kind, offset)
            )
            offset += x.nbytes + -x.nbytes % alignment
        stream.write(bytes(-stream.tell() % alignment))
        for x in tensors.values():
            stream.writelines([np.ascontiguousarray(x.read()).data, bytes(-x.nbytes % alignment)])
