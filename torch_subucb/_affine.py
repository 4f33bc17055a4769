"""Give both derivatives of an affine map that can only be run, as an inference kernel can."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.autograd import Function

from ._tensors import live_rows

Map = Callable[[Tensor], Tensor]


class AffineMap(Function):
    """`apply(x, call, product, transposed, anchor)` is `call(x)`, which computes x Wᵀ + b.

    Forward mode uses `product`, which is x Wᵀ, and reverse mode `transposed`, which is g W. Nothing
    is saved. If `anchor` requires grad, the result does too, but `anchor` gets no gradient.
    """

    @staticmethod
    def forward(x: Tensor, call: Map, product: Map, transposed: Map, anchor: Any) -> Tensor:
        return call(x.detach()).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.product, ctx.transposed = inputs[2:4]
        ctx.shape, ctx.dtype = inputs[0].shape, output.dtype

    @staticmethod
    def jvp(ctx: Any, dx: Tensor, *_: Any) -> Tensor:
        return AffineMap.apply(dx, ctx.product, ctx.product, ctx.transposed, None).to(ctx.dtype)

    @staticmethod
    def vmap(info: Any, dims: Any, x: Tensor, *maps: Any) -> tuple[Tensor, int]:
        return AffineMap.apply(x.movedim(dims[0], 0), *maps), 0

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.needs_input_grad[0]:
            return (None,) * 5
        rows = g.reshape(-1, g.shape[-1])
        live = live_rows(rows)  # a token that has no loss often has no gradient
        carried = ctx.transposed(rows[live])
        if isinstance(live, Tensor):
            carried = carried.new_zeros(len(rows), ctx.shape[-1]).index_copy_(0, live, carried)
        return carried.reshape(ctx.shape), None, None, None, None
