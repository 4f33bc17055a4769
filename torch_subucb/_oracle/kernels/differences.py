"""Tangents by differences, through code that is no linear layer and has no forward rule."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._directions.streams import working_dtype
from ..duals import AllDirections, plain, split
from .opaque import Opaque, floats_in, usual_size

_JUMP = 4  # times the median row's difference


def narrowest_width(call: Opaque) -> float:
    """It balances the error of rounding against that of curvature."""
    return max(torch.finfo(x.dtype).eps for x in call.operands) ** (1 / 3)


def values_at(call: Opaque, operands: Sequence[Tensor]) -> list[Tensor]:
    """It sees the random numbers that the call itself will."""
    generators = call.generators()
    found = [x.to(working_dtype(x), copy=True) for x in floats_in(call.run(operands))]
    generators.restore()
    return found


def difference(
    call: Opaque, centre: Sequence[Tensor], tangents: Sequence[Tensor | None], width: float
) -> list[Tensor]:
    """Along bare `tangents`, of `width` times the operands' size. `centre` is the call's result."""
    pairs = list(zip(map(plain, call.operands), tangents, strict=True))
    # The largest of many Gaussian numbers is about four times their typical size.
    reach = [t.abs().max() / (4 * usual_size(x)) for x, t in pairs if t is not None]
    farthest = torch.stack([x.to(reach[0]) for x in reach]).max()
    step = width / farthest.where(farthest > 0, 1.0)

    def side(by: Tensor) -> list[Tensor]:
        moved = [
            x.clone() if t is None else (x + by * t.to(working_dtype(x))).to(x) for x, t in pairs
        ]
        return [(x - middle) / by for x, middle in zip(values_at(call, moved), centre, strict=True)]

    return list(map(_without_jumps, side(step), side(-step)))


def _without_jumps(ahead: Tensor, behind: Tensor) -> Tensor:
    """The central difference, except in a row that jumps, as when a router picks another expert.

    That row takes the side with no jump, or zero if both have one.
    """
    if not (ahead.ndim and ahead.numel()):
        return (ahead + behind) / 2
    central, gap = (ahead + behind) / 2, ahead - behind
    a, b, size, gap = (x.norm(dim=-1, keepdim=True) for x in (ahead, behind, central, gap))
    least = a.minimum(b)
    usual = least.where(least > 0, torch.nan).nanmedian()
    one_sided = ahead.where(a < b, behind) * (least <= _JUMP * usual)
    return one_sided.where(gap > size, central)


def tangents_by_difference(call: Opaque, width: float) -> Sequence[Tensor]:
    """Of the floating-point results, along each direction."""
    operand_tangents = [split(x)[1] for x in call.operands]

    def differences(*stacked: Tensor) -> list[Tensor]:
        centre, found = values_at(call, [plain(x).clone() for x in call.operands]), []
        for direction in map(iter, zip(*stacked, strict=True)):
            tangents = [x if x is None else next(direction) for x in operand_tangents]
            found.append(difference(call, centre, tangents, width))
        return [torch.stack(parts) for parts in zip(*found, strict=True)]

    with torch.no_grad():
        return AllDirections.apply(differences, *(x for x in operand_tangents if x is not None))
