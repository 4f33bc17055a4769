"""Compute the weights after a step, one tensor at a time, and round them without bias."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from .._private import foreach
from .batch import Directions, Params
from .pieces import Dense, Factored, is_factored, matrix_shape
from .streams import derive, generator, working_dtype

_CHUNK = 2**18  # elements moved at a time, at least
_MOST_CHUNKS = 256  # of a whole move, since a GPU waits for each launch
_DROPPED_BITS = {torch.bfloat16: 16, torch.float16: 13}


@dataclass
class Move:
    """It holds new values for some parameters. A trial and its commit get the same bits.

    A large parameter's are made on demand, and written to the tensor that is given, if any.
    """

    values: dict[int, Tensor] = field(default_factory=dict)
    large: dict[int, Callable[[Tensor | None], Tensor]] = field(default_factory=dict)
    factored: dict[int, Factored] = field(default_factory=dict)  # the change, where it has factors

    @property
    def indices(self) -> list[int]:
        return [*self.values, *self.large]

    @torch.no_grad()
    def commit(self, params: Params) -> None:
        foreach("copy_", [params[index] for index in self.values], list(self.values.values()))
        for index, value in self.large.items():
            param = params[index].detach()
            param.copy_(value(param if param.is_contiguous() else None))


class Rounder:
    """It rounds to 16 bits stochastically, so that updates below one ulp survive on average."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._dither: dict[torch.device, Tensor] = {}

    def __call__(self, value: Tensor, dtype: torch.dtype, *place: int) -> Tensor:
        """Round `value`, which is overwritten. Each `place` gets its own dither."""
        if dtype not in _DROPPED_BITS:
            return value
        if value.device not in self._dither:
            stream = generator(self._seed, value.device)
            self._dither[value.device] = torch.randint(
                2**16, (2 * _CHUNK,), generator=stream, dtype=torch.int32, device=value.device
            )
        dropped = _DROPPED_BITS[dtype]
        bits = value.contiguous().view(torch.int32)
        start, whole = derive(self._seed, *place) % _CHUNK, bits.numel() // _CHUNK * _CHUNK
        dither = self._dither[value.device][start : start + min(bits.numel(), _CHUNK)]
        dither = dither if dropped == 16 else dither >> 16 - dropped
        if whole:
            bits.view(-1)[:whole].view(-1, _CHUNK).add_(dither)
        if rest := bits.numel() - whole:
            bits.view(-1)[whole:].add_(dither[:rest])
        bits.bitwise_and_(-(1 << dropped))
        return bits.view(torch.float32).to(dtype)


def move_along(step: Directions, params: Params, rounder: Rounder) -> Move:
    """Return the move to `params + step`, for a single direction `step`."""
    large = {index: piece for index, piece in step.pieces.items() if is_factored(params[index])}
    chunk = max(_CHUNK, sum(params[index].numel() for index in large) // _MOST_CHUNKS)

    def moved(index: int, result: Tensor | None) -> Tensor:
        param = params[index].detach()
        result = param.new_empty(param.shape) if result is None else result
        matrix = param.reshape(matrix_shape(param.shape))
        out, height = result.view(matrix.shape), max(chunk // matrix.shape[1], 1)
        for start in range(0, len(matrix), height):
            rows = slice(start, start + height)
            wide = large[index].added_to(matrix[rows].to(working_dtype(param)), rows)
            out[rows] = rounder(wide, param.dtype, index, start)
        return result

    dense = {index: piece for index, piece in step.pieces.items() if isinstance(piece, Dense)}
    small = {index: params[index] for index in dense if index not in large}
    changes = [dense[index].values.view(param.shape) for index, param in small.items()]
    sums = foreach("add", list(small.values()), changes)
    return Move(
        {i: rounder(x, small[i].dtype, i) for i, x in zip(small, sums, strict=True)},
        {index: partial(moved, index) for index in large},
        {index: piece for index, piece in large.items() if isinstance(piece, Factored)},
    )
