"""Check what a closure may return, and what it may say to autograd."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Closure = Callable[[], Any]
SETTLE = ContextVar[Callable[[Tensor], Tensor]]("settle")


def settled(loss: Tensor) -> Tensor:
    """Return a micro-batch's loss, and let a running step free its logits before the next one's."""
    return SETTLE.get(lambda x: x)(loss)


class BackwardCalls(TorchFunctionMode):
    """It takes the place of the closure's own calls to `backward`, and notes their losses."""

    def __init__(self, params: Collection[Tensor]) -> None:
        super().__init__()
        self.losses: list[Tensor] = []
        self._params = params
        self._given: Tensor | None = None

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        if self._given is not None:
            self._given.grad = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.backward or func is torch.autograd.backward:
            losses = [args[0]] if isinstance(args[0], Tensor) else args[0]
            self.losses += [settled(scalar_loss(loss)) for loss in losses]
            if all(param.grad is None for param in self._params):  # `clip_grad_value_` needs one
                self._given = min(self._params, key=Tensor.numel)
                self._given.grad = torch.zeros_like(self._given)
            return None
        return func(*args, **kwargs or {})


def split_count(result: Any) -> tuple[Any, float | None]:
    """Take apart `(loss, count)`, which stands for a loss that is the mean of `count` things."""
    if type(result) is not tuple or len(result) != 2:
        return result, None
    loss, count = result
    is_whole = isinstance(count, Tensor) and count.ndim == 0 and not count.is_floating_point()
    if not (is_whole or isinstance(count, int | float)):
        return result, None
    if not 0 <= count < math.inf:
        raise ValueError(f"The count that the closure returns must be at least 0, not {count}.")
    return loss, float(count)


def scalar_loss(result: Any) -> Tensor:
    """Check what a closure returned, and return it as a tensor with no dimensions."""
    if isinstance(result, int | float | np.number):
        return torch.tensor(float(result), dtype=torch.float64)
    if not isinstance(result, Tensor):
        hint = " Return its `.loss`." if hasattr(result, "loss") else ""
        raise TypeError(f"The closure must return the loss, not {type(result).__name__}.{hint}")
    if result.numel() != 1 or result.is_complex():
        raise ValueError(
            f"The closure must return a real scalar loss, not a {result.dtype} tensor of shape "
            f"{tuple(result.shape)}. Reduce it, for example with `.mean()`."
        )
    return result.reshape(()) if result.is_floating_point() else result.reshape(()).cpu().double()


def count_targets(batch: Any, *, shifted: bool = False) -> int:
    """Count the `labels` that are not -100, less each first one if `shifted`, or else the rows."""
    if isinstance(batch, Mapping):
        if isinstance(labels := batch.get("shift_labels", batch.get("labels")), Tensor):
            shifted = shifted and labels.ndim > 1 and "shift_labels" not in batch
            return int(((labels[..., 1:] if shifted else labels) != -100).sum())
        batch = list(batch.values())
    parts = batch if isinstance(batch, list | tuple) else [batch]
    return next((len(part) for part in parts if isinstance(part, Tensor) and part.ndim), 1)


def shifts_labels(model: Any) -> bool:
    """Return whether the model, or the one that DDP wraps, is a causal LM of transformers."""
    model = getattr(model, "module", model)
    return getattr(model, "can_generate", bool)() and not model.config.is_encoder_decoder
