"""Unpack ggml's blocks. A weight is `scale · level - minimum`, and a group of them shares the two.

The layouts are those of `ggml-common.h`. Each function takes a row of bytes for each block.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import gguf
import torch
from gguf import GGMLQuantizationType as Kind
from torch import Tensor

from .._packed import Matrix
from .file import Stored

Groups = tuple[Tensor, Tensor, Tensor | None]  # levels, scales and minimums
FLOATS = {Kind.F32: torch.float32, Kind.F16: torch.float16, Kind.BF16: torch.bfloat16}
_BYTES = 0x0101010101010101
_BITS = (torch.arange(256)[:, None] >> torch.arange(8) & 1).byte().view(torch.int64)[:, 0]


def _fields(data: Tensor, bits: int, run: int) -> Tensor:
    """Split the bytes, low bits first, `run` of them at a time. It works on eight at once."""
    words = data.clone(memory_format=torch.contiguous_format).view(torch.int64).view(-1, run // 8)
    fields = torch.cat([words >> shift for shift in range(0, 8, bits)], 1)
    return fields.bitwise_and_((2**bits - 1) * _BYTES).view(len(data), -1)


def _levels(low: Tensor, high: Tensor | None = None, *, shift: int = 4, zero: int = 0) -> Tensor:
    levels = (low if high is None else low.add_(high, alpha=2**shift)).view(torch.int8)
    return levels.sub_(zero) if zero else levels


def _half(blocks: Tensor, at: int) -> Tensor:
    return blocks[:, at : at + 2].view(torch.float16).float()


def _fifth_bits(data: Tensor) -> Tensor:
    return _BITS.to(data.device).index_select(0, data.int().flatten()).view(len(data), -1)


def _six_bit_groups(b: Tensor, levels: Tensor) -> Groups:
    """Unpack eight scales and eight minimums from twelve bytes. The last four of each are split."""
    first, second, rest = b[:, 4:16].view(torch.int32).T.contiguous()
    low, four, two = 0x3F3F3F3F, 0x0F0F0F0F, 0x30303030
    scales = torch.stack([first & low, rest & four | first >> 2 & two], 1)
    minimums = torch.stack([second & low, rest >> 4 & four | second >> 2 & two], 1)
    scales, minimums = (x.view(torch.uint8).float() for x in (scales, minimums))
    return levels, scales * _half(b, 0), minimums * _half(b, 2)


def _q2_k(b: Tensor) -> Groups:
    scales, minimums = (b[:, :16] & 15).float(), (b[:, :16] >> 4).float()
    return _levels(_fields(b[:, 16:80], 2, 32)), scales * _half(b, 80), minimums * _half(b, 82)


def _q3_k(b: Tensor) -> Groups:
    high = torch.cat([b[:, 104:108] >> shift & 3 for shift in (0, 2, 4, 6)], 1).view(torch.int64)
    scales = _levels(_fields(b[:, 96:104], 4, 8), high, zero=32).float() * _half(b, 108)
    levels = _levels(_fields(b[:, 32:96], 2, 32), _fields(b[:, :32], 1, 32), shift=2, zero=4)
    return levels, scales, None


def _q6_k(b: Tensor) -> Groups:
    levels = _levels(_fields(b[:, :128], 4, 64), _fields(b[:, 128:192], 2, 32), zero=32)
    return levels, b[:, 192:208].view(torch.int8).float() * _half(b, 208), None


def _q5(b: Tensor, zero: int) -> Tensor:
    return _levels(_fields(b[:, -16:], 4, 16), _fifth_bits(b[:, -20:-16]), zero=zero)


UNPACK: dict[Kind, Callable[[Tensor], Groups]] = {
    Kind.Q4_0: lambda b: (_levels(_fields(b[:, 2:], 4, 16), zero=8), _half(b, 0), None),
    Kind.Q4_1: lambda b: (_levels(_fields(b[:, 4:], 4, 16)), _half(b, 0), -_half(b, 2)),
    Kind.Q5_0: lambda b: (_q5(b, 16), _half(b, 0), None),
    Kind.Q5_1: lambda b: (_q5(b, 0), _half(b, 0), -_half(b, 2)),
    Kind.Q8_0: lambda b: (b[:, 2:].view(torch.int8), _half(b, 0), None),
    Kind.Q2_K: _q2_k,
    Kind.Q3_K: _q3_k,
    Kind.Q4_K: lambda b: _six_bit_groups(b, _levels(_fields(b[:, 16:], 4, 32))),
    Kind.Q5_K: lambda b: _six_bit_groups(
        b, _levels(_fields(b[:, 48:], 4, 32), _fields(b[:, 16:48], 1, 32))
    ),
    Kind.Q6_K: _q6_k,
}


def unpack(rows: Tensor, kind: Kind) -> Tensor:
    """Turn rows of bytes into rows of weights. The rarer types are left to the `gguf` package."""
    if kind in FLOATS:
        return rows.view(FLOATS[kind])
    if kind not in UNPACK:
        return torch.from_numpy(gguf.dequantize(rows.cpu().numpy(), kind)).to(rows.device)
    levels, scales, minimums = UNPACK[kind](rows.reshape(-1, gguf.GGML_QUANT_SIZES[kind][1]))
    weights = levels.float().view(scales.numel(), -1).mul_(scales.view(-1, 1))
    return (weights if minimums is None else weights.sub_(minimums.view(-1, 1))).view(len(rows), -1)


class Blocks(Matrix):
    """This is a tensor of the file, where it lies.

    `rows` and `columns` are as a `Place` has them.
    """

    columns: Tensor | None = None

    def __init__(
        self, stored: Stored, rows: Tensor | None = None, columns: Tensor | None = None
    ) -> None:
        data = torch.from_numpy(stored.read()).view(-1, stored.row_bytes)
        self.shape, self.kind = (
            (len(data if rows is None else rows), stored.shape[-1]),
            stored.kind.name,
        )
        self.parts, self.columns = [data] if rows is None else [data, rows], columns

    def rows(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        data, *order = self.parts
        index = order[0][index] if order else index
        rows = data[index] if isinstance(index, slice) else data.index_select(0, index)
        values = unpack(rows, Kind[self.kind]).to(dtype)
        return values if self.columns is None else values[:, self.columns]

    def like(self, weight: Tensor) -> Matrix:
        raise RuntimeError("The weights of a GGUF file cannot change.")

    def to(self, device: torch.device) -> Matrix:
        moved = copy.copy(self)
        moved.parts = [part.to(device) for part in self.parts]
        return moved

    def __repr__(self) -> str:
        return self.kind


class Joined(Matrix):
    """It holds two matrices of one shape, the first above the second."""

    def __init__(self, upper: Matrix, lower: Matrix) -> None:
        self.halves, self.parts = (upper, lower), upper.parts + lower.parts
        self.shape = 2 * upper.shape[0], upper.shape[1]

    def rows(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        assert isinstance(index, slice)
        (start, stop, _), height = index.indices(self.shape[0]), self.shape[0] // 2
        spans = (start, min(stop, height)), (max(start - height, 0), stop - height)
        pairs = zip(self.halves, spans, strict=True)
        return torch.cat([half.rows(slice(a, b), dtype) for half, (a, b) in pairs if a < b])

    def like(self, weight: Tensor) -> Matrix:
        return self.halves[0].like(weight)

    def to(self, device: torch.device) -> Matrix:
        return Joined(*(half.to(device) for half in self.halves))


torch.serialization.add_safe_globals([Blocks, Joined])
