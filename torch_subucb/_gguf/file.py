"""Read the container: metadata, and tensors that are mapped from the disk.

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

from .._files import stamp
from . import GgufError, ollama

_FORMATS = dict(zip((*range(8), 10, 11, 12), "BbHhIif?Qqd", strict=True))
_INT, _FLOAT, _STRING, _ARRAY = 5, 6, 8, 9
_ALIGNMENT = 32
# The longest arrays of real files are their merges, with about half a million.
_LIMITS = {"keys": 2**16, "tensors": 2**17, "dimensions": 4, "items in an array": 2**22}
_PART = re.compile(r"(.*)-(\d{5})-of-(\d{5})\.gguf")


@dataclass(frozen=True)
class Stored:
    """This is a tensor. `read` gives its bytes."""

    shape: tuple[int, ...]  # in torch's order
    kind: GGMLQuantizationType
    read: Callable[[], np.ndarray]

    @property
    def row_bytes(self) -> int:
        weights, size = GGML_QUANT_SIZES[self.kind]
        return self.shape[-1] // weights * size

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape[:-1]) * self.row_bytes

    def item(self, number: int) -> Stored:
        """Return one matrix of a stack."""
        return Stored(
            self.shape[1:], self.kind, self.read().reshape(self.shape[0], -1)[number].view
        )


class _DamageError(Exception):
    """It says what is wrong with the part that is being read."""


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

    def count(self, code: str, what: str) -> int:
        if (count := self.number(code)) > _LIMITS[what]:
            raise _DamageError(f"it claims {count:,} {what}, and the limit is {_LIMITS[what]:,}")
        return count

    def value(self, kind: int) -> Any:
        if kind != _ARRAY:
            return self.text() if kind == _STRING else self.number(_format(kind))
        kind, count = self.number("I"), self.count("Q", "items in an array")
        if kind == _STRING:
            return [self.text() for _ in range(count)]
        dtype = np.dtype(f"<{_format(kind)}")
        return np.frombuffer(self.take(count * dtype.itemsize), dtype).tolist()


def _format(kind: int) -> str:
    if kind not in _FORMATS:
        raise _DamageError(f"no value has the type {kind}")
    return _FORMATS[kind]


class File:
    """It holds all the parts of a file, given its first.

    `entries` has each key and value as it is stored.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata: dict[str, Any] = {}
        self.entries: dict[str, bytes | memoryview] = {}
        self.tensors: dict[str, Stored] = {}
        self.parts = list(map(Path, part_names(str(path))))
        for part in self.parts:
            if not part.is_file():
                raise GgufError(f"{part} is missing.")
            try:
                self._add(part)
            except EOFError:
                raise GgufError(f"{part} is truncated. Download it again.") from None
            except _DamageError as error:
                raise GgufError(f"{part} is damaged: {error}. Download it again.") from None
        if self.metadata.get("split.tensors.count", len(self.tensors)) != len(self.tensors):
            raise GgufError(f"{path} is one of several parts. Keep the names that they came with.")
        self.stamps = list(map(stamp, self.parts))
        self.architecture = str(self.metadata.get("general.architecture"))
        self.is_ollamas = ollama.is_ollamas(self.metadata) and "token_embd.weight" in self.tensors
        if self.is_ollamas:
            self._keep_text_model()

    def _keep_text_model(self) -> None:
        stored, words = self.metadata, self.tensors["token_embd.weight"].shape[0]
        self.metadata = ollama.as_llama_cpp(stored, words)
        self.entries = {
            key: self.entries[key] if value is stored.get(key) else entry(key, value)
            for key, value in self.metadata.items()
        }
        self.tensors = {k: x for k, x in self.tensors.items() if not k.startswith(ollama.TOWER)}

    def _add(self, path: Path) -> None:
        data = np.memmap(path, np.uint8, "c") if path.stat().st_size else np.zeros(0, np.uint8)
        cursor = _Cursor(data.data)
        if cursor.take(4) != b"GGUF":
            raise GgufError(f"{path} is not a GGUF file: it begins with {bytes(data[:24])!r}.")
        if (version := cursor.number("I")) not in (2, 3):
            raise GgufError(f"{path} has GGUF version {version}. Little-endian 2 and 3 are read.")
        count, keys, metadata = cursor.count("Q", "tensors"), cursor.count("Q", "keys"), {}
        for _ in range(keys):
            start, key = cursor.at, cursor.text()
            metadata[key] = cursor.value(cursor.number("I"))
            self.entries.setdefault(key, cursor.data[start : cursor.at])
        self.metadata = metadata | self.metadata
        places = sorted(_place(cursor) for _ in range(count))
        alignment = metadata.get("general.alignment", _ALIGNMENT)
        if not (isinstance(alignment, int) and 0 < alignment <= 2**20):
            raise _DamageError(f"general.alignment is {alignment!r:.40}")
        start, end, own = cursor.at + -cursor.at % alignment, 0, {}
        for offset, name, shape, kind in places:
            size = Stored(shape, kind, data.view).nbytes
            if offset < end or offset % alignment or name in own or name in self.tensors:
                raise _DamageError(f"{name!r} overlaps another tensor, or is out of place")
            end = offset + size
            if start + end > len(data):
                raise EOFError
            own[name] = Stored(shape, kind, np.asarray(data[start + offset : start + end]).view)
        _refuse_zeros(own)
        self.tensors |= own


def _place(cursor: _Cursor) -> tuple[int, str, tuple[int, ...], GGMLQuantizationType]:
    """Read a tensor's offset, name, shape and type."""
    name = cursor.text()
    sizes = [cursor.number("Q") for _ in range(cursor.count("I", "dimensions"))] or [1]
    if (kind := cursor.number("I")) not in GGML_QUANT_SIZES:
        raise _DamageError(f"{name!r} has the unknown type {kind}")
    if not all(sizes) or sizes[0] % GGML_QUANT_SIZES[kind][0]:
        raise _DamageError(f"the shape of {name!r} does not suit its type")
    return cursor.number("Q"), name, tuple(sizes[::-1]), GGMLQuantizationType(kind)


def _refuse_zeros(tensors: Mapping[str, Stored]) -> None:
    """A download into a preallocated file leaves zeros where it stopped.

    Real models have biases and whole layers of zeros. So only the norms and the end are looked at.
    """
    weights = [name for name in tensors if name.endswith(".weight")]
    for name in weights:
        data = tensors[name].read()
        is_telling = name.endswith("norm.weight") or name == weights[-1]
        latter = data[len(data) // 2 :]
        if is_telling and not (latter[:4096].any() or latter.any()):
            raise _DamageError(f"{name!r} ends in zeros, as after a download that stopped")


def part_names(first: str) -> list[str]:
    if not (match := _PART.fullmatch(first)):
        return [first]
    names = [f"{match[1]}-{n + 1:05}-of-{match[3]}.gguf" for n in range(int(match[3]))]
    if names[:1] != [first]:
        raise GgufError(f"{first} is not the first part. Name {match[1]}-00001-of-{match[3]}.gguf.")
    return names


def locate(name: str, revision: str | None = None) -> Path:
    """Return the path of a local file, or fetch `OWNER/REPOSITORY/FILE` from the hub."""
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


def entry(key: str, value: Any) -> bytes:
    """Return a key as it is stored. Its value is a text, a number, or a list of one of those."""
    items = value if isinstance(value, list) else [value]
    kind = {str: _STRING, int: _INT, float: _FLOAT}[type(items[0])]
    header = (
        struct.pack("<IIQ", _ARRAY, kind, len(items)) if items is value else struct.pack("<I", kind)
    )
    if kind == _STRING:
        return _text(key) + header + b"".join(map(_text, items))
    return _text(key) + header + np.array(items, f"<{_FORMATS[kind]}").tobytes()


def write(
    path: Path,
    entries: Iterable[bytes],
    tensors: Mapping[str, Stored],
    alignment: int | None = None,
) -> None:
    """Write a file, and read one tensor at a time."""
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
