"""LOZO and SubZero take MeZO's two-point estimate along directions of low rank."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import require_count, require_positive
from .._directions.batch import Params
from .._directions.pieces import matrix_shape
from .._directions.streams import derive, generator, normal
from .._optimizer.base import Context, ForwardOptimizer, Outcome
from ._common import descend, two_point
from ._seeded import SeededDirections

_ADAPTER = re.compile("lora|adapter|prompt|prefix", re.IGNORECASE)


class LowRankDirections(SeededDirections):
    """`matrix(index, param, stream)` is a matrix's share of a direction. A vector's is dense."""

    def __init__(
        self, params: Params, matrix: Callable[[int, Tensor, torch.Generator], Tensor]
    ) -> None:
        super().__init__(params, join=False)
        self._matrix = matrix

    def draw(self, seed: int, index: int) -> Tensor:
        if (param := self.params[index]).ndim < 2:
            return super().draw(seed, index)
        stream = generator(derive(seed, index), param.device)
        return self._matrix(index, param, stream).view(param.shape)


def _checked(eps: float, rank: int, interval: int) -> dict[str, Any]:
    require_positive("eps", eps)
    require_count("rank", rank, least=1)
    require_count("interval", interval, least=1)
    return {"eps": eps, "rank": rank, "interval": interval}


def _subspace_seed(options: dict[str, Any], step: int) -> int:
    return derive(options["seed"], "subspace", step // options["interval"])


class LOZO(ForwardOptimizer):
    """W ← W - lr · s · UVᵀ / r, with s = (L(W + εUVᵀ) - L(W - εUVᵀ)) / 2ε.

    U and V are Gaussian, with r columns. U is new at each step. A step takes two forward passes.

    Vectors move as in `MeZO`, which also describes the other arguments.

    Args:
        rank: r.
        interval: Steps for which V is kept.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-6,
        *,
        eps: float = 1e-3,
        rank: int = 2,
        interval: int = 50,
        weight_decay: float = 0.0,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "seed": seed}
        super().__init__(params, defaults | _checked(eps, rank, interval), process_group)

    def _find_step(self, context: Context) -> Outcome:
        options = self.param_groups[0]
        rank, kept = options["rank"], _subspace_seed(options, context.step)

        def matrix(scale: float, index: int, param: Tensor, stream: torch.Generator) -> Tensor:
            rows, columns = matrix_shape(param.shape)
            v = normal((columns, rank), generator(derive(kept, index), param.device), param)
            return scale * normal((rows, rank), stream, param) @ v.T

        z, g = (LowRankDirections(context.params, partial(matrix, x)) for x in (1, 1 / rank))
        loss, result = two_point(context, z, options["eps"])
        return descend(context, loss, result, g)


class SubZero(ForwardOptimizer):
    """W ← W - lr · s · P, with P = √(mn) / r · UZVᵀ and s = (L(W + εP) - L(W - εP)) / 2ε.

    For an m × n matrix, U and V have r random orthonormal columns, and Z is Gaussian and new at
    each step. P is as long as MeZO's direction. As in its authors' code, an adapter's matrix is
    first reshaped to be nearly square, and a model's own weight is not.
    A step takes two forward passes.

    Vectors move as in `MeZO`, which also describes the other arguments.

    Args:
        rank: r, or a matrix's shorter side if that is less.
        interval: Steps for which U and V are kept.
    """

    _bases: dict[tuple[Any, ...], list[Tensor]] | None = None  # a cache: they follow from the seed

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-6,
        *,
        eps: float = 1e-3,
        rank: int = 24,
        interval: int = 1000,
        weight_decay: float = 0.0,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "seed": seed}
        super().__init__(params, defaults | _checked(eps, rank, interval), process_group)

    def _find_step(self, context: Context) -> Outcome:
        options, known, bases = self.param_groups[0], self._bases or {}, {}
        kept = _subspace_seed(options, context.step)
        for index, param in context.params.items():
            key = derive(kept, index), options["rank"], param.device, param.dtype
            if param.ndim > 1:
                bases[index] = (
                    key,
                    known.get(key) or _orthonormal(_sides(context, index), param, *key[:2]),
                )
        self._bases = dict(bases.values())

        def matrix(index: int, param: Tensor, stream: torch.Generator) -> Tensor:
            u, v = bases[index][1]
            z = normal((u.shape[1], v.shape[1]), stream, param)
            return u @ (math.sqrt(param.numel() / z.numel()) * z) @ v.T

        p = LowRankDirections(context.params, matrix)
        loss, result = two_point(context, p, options["eps"])
        return descend(context, loss, result, p)


def _sides(context: Context, index: int) -> tuple[int, int]:
    """Return the shape in which SubZero moves a matrix. Adapters are known by their names."""
    param, model = context.params[index], context.replay.model
    if not model.is_known:
        context.replay.look()
    sides, size = matrix_shape(param.shape), param.numel()
    is_bare = model.readers.get(index) == {None}  # no module holds it, so it has no name
    if _ADAPTER.search(model.parameter_name(param, index)) or (
        is_bare and max(sides) > 2 * min(sides)
    ):
        rows = next(n for n in range(math.isqrt(size), 0, -1) if size % n == 0)
        return rows, size // rows
    return sides


def _orthonormal(sides: tuple[int, int], param: Tensor, seed: int, rank: int) -> list[Tensor]:
    """Return SubZero's U and V."""
    stream, rank = generator(seed, param.device), min(rank, *sides)
    # MPS has no QR.
    gaussians = (normal((side, rank), stream, param).cpu() for side in sides)
    return [torch.linalg.qr(x).Q.to(param.device) for x in gaussians]
