"""Keep dense random directions as seeds, and redraw them a tensor at a time."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import torch
from torch import Tensor

from .._directions.batch import Params
from .._directions.streams import derive, generator, normal, working_dtype
from .._private import flatten, unflatten, without_transforms

SMALL = 2**23  # bytes of parameters, up to which a copy of them costs nothing that matters


@cache
def _signs(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return each byte's eight signs."""
    with without_transforms():
        bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)
        return (bits & 1).to(dtype) * 2 - 1


def draw(seed: int, index: int, param: Tensor, *, rademacher: bool) -> Tensor:
    """Parameter `index`'s share of the direction `seed`."""
    stream = generator(derive(seed, index), param.device)
    if not rademacher:
        return normal(tuple(param.shape), stream, param)
    words = torch.empty(param.numel() // 64 + 1, dtype=torch.int64, device=param.device)
    codes = words.random_(-(2**63), None, generator=stream).view(torch.uint8).int()
    signs = _signs(param.device, working_dtype(param)).index_select(0, codes)
    return signs.flatten()[: param.numel()].view(param.shape)


class SeededDirections:
    """Small parameters of one kind are drawn and moved as one vector, to save launches."""

    def __init__(self, params: Params, *, rademacher: bool = False, join: bool = True) -> None:
        self.params, self._rademacher = params, rademacher
        kinds = {(param.device, param.dtype) for param in params.values()}
        small = sum(param.nbytes for param in params.values()) <= SMALL
        self.joined: Tensor | None = None  # their values
        if join and small and len(kinds) == 1:
            self.joined = flatten(list(params.values())).detach()
        self._drawn: dict[int, dict[int, Tensor]] = {}

    def draw_joined(self, seed: int) -> Tensor:
        assert self.joined is not None
        return draw(seed, 0, self.joined, rademacher=self._rademacher)

    def split(self, joined: Tensor) -> dict[int, Tensor]:
        return dict(zip(self.params, unflatten(joined, list(self.params.values())), strict=True))

    def draw(self, seed: int, index: int) -> Tensor:
        """Return a new tensor: parameter `index`'s share of the direction `seed`."""
        if self.joined is None:
            return draw(seed, index, self.params[index], rademacher=self._rademacher)
        if seed not in self._drawn:
            self._drawn = {seed: self.split(self.draw_joined(seed))}
        return self._drawn[seed][index].clone()


def displaced(
    start: Tensor, terms: Iterable[tuple[float, Tensor]], *, decay: float = 0.0
) -> Tensor:
    """Return (1 - decay) · start + Σ weight · noise, in working precision.

    It overwrites the noise.
    """
    result = start
    for weight, noise in terms:
        result = torch.add(result, noise, alpha=weight, out=noise)
    return result.sub_(start, alpha=decay) if decay else result
