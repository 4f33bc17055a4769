"""Recognise linear layers, examples and per-example losses among a closure's operators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._directions.per_example import Tokens
from .interceptor import Args, Kwargs

LOSSES = {
    F.cross_entropy,
    F.nll_loss,
    F.mse_loss,
    F.l1_loss,
    F.smooth_l1_loss,
    F.huber_loss,
    F.binary_cross_entropy,
    F.binary_cross_entropy_with_logits,
}


def bind(names: str, args: Args, kwargs: Kwargs) -> Kwargs:
    """A call's arguments by name, for operators that have no Python signature."""
    return dict(zip(names.split(), args, strict=False)) | kwargs


@dataclass
class Linear:
    """`x Wᵀ + bias`, or `x W + bias` if `transposed`, as in GPT-2."""

    x: Tensor
    weight: Tensor
    bias: Tensor | None
    transposed: bool

    @staticmethod
    def match(func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Linear | None:
        if func is F.linear:
            named = bind("input weight bias", args, kwargs)
            if named["weight"].ndim == 2:
                return Linear(named["input"], named["weight"], named.get("bias"), transposed=False)
        elif func is torch.addmm and len(args) == 3 and not kwargs:
            return Linear(args[1], args[2], args[0], transposed=True)
        return None

    def __call__(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if not self.transposed:
            return F.linear(x, weight, bias)
        return x @ weight if bias is None else torch.addmm(bias, x, weight)


class Layout:
    """Follows which rows of an activation belong to which example.

    A batch opens at the first lookup of token ids and closes at a loss, so a closure may run
    several in turn. Attention masks show where the padding is.
    """

    def __init__(self) -> None:
        self.keys: Tensor | None = None
        self._ids: Tensor | None = None
        self._masks: dict[int, Tensor] = {}  # by sequence length
        self._causal: bool | None = None

    @property
    def examples(self) -> int:
        return 0 if self._ids is None else len(self._ids)

    def see(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> None:
        if func is F.embedding and self._ids is None and args[0].ndim == 2:
            self._ids, padding = args[0], kwargs.get("padding_idx")
            if padding is not None:
                self._masks[args[0].shape[1]] = args[0] != padding
        elif func is F.scaled_dot_product_attention and self._ids is not None:
            self._see_attention(bind("query key value attn_mask dropout_p is_causal", args, kwargs))

    def _see_attention(self, call: Kwargs) -> None:
        length, mask = call["query"].shape[-2], call.get("attn_mask")
        if call["key"].shape[-2] != length:
            return
        if mask is None:
            self._masks.pop(length, None)
            self._causal = bool(call.get("is_causal"))
        elif mask.ndim == 4 and len(mask) in (1, self.examples):
            visible = mask[:, 0] if mask.dtype == torch.bool else mask[:, 0] > -1e4
            visible = visible.expand(self.examples, length, length)
            self._masks[length] = visible.diagonal(dim1=1, dim2=2)
            if self._causal is None:
                self._causal = not (self._masks[length][..., None] & visible).triu(1).any()

    def length(self, x: Tensor) -> int | None:
        """Tokens per example in `x`, or None if its rows do not line up with the examples."""
        if self._ids is None or x.ndim not in (2, 3):
            return None
        if len(x) == self.examples:
            return x.shape[1] if x.ndim == 3 else 1
        return self._ids.shape[1] if x.ndim == 2 and len(x) == self._ids.numel() else None

    def mask(self, x: Tensor) -> Tensor | None:
        """Which rows of `x` are not padding, if that is known."""
        return self._masks.get(self.length(x) or 0)

    def tokens(self, length: int) -> Tokens:
        assert self._ids is not None
        if self.keys is None:
            real = self._mask_or_ones(self._ids.shape[1])
            place = real.cumsum(1)
            self.keys = ((self._ids + 1) * (place * place * 7919 + 104729) * real).sum(1) % 65521
        return Tokens(self.keys, self._mask_or_ones(length), self._causal)

    def _mask_or_ones(self, length: int) -> Tensor:
        assert self._ids is not None
        if length in self._masks:
            return self._masks[length]
        return self._ids.new_ones((self.examples, length), dtype=torch.bool)

    def splits(self, prediction: Tensor) -> bool:
        """Whether a loss on `prediction` can be told apart by example."""
        return self.examples > 0 and prediction.ndim > 0 and len(prediction) % self.examples == 0
