"""How much a rank's loss counts among the others'."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..duals import Args, Kwargs
from ..operators import bind


def count_targets(loss: Callable[..., Any], args: Args, kwargs: Kwargs) -> list[float]:
    """The number of targets that one of torch's losses averages over, if it does."""
    if kwargs.get("reduction") != "mean":
        return []
    target = bind("input target", args, kwargs)["target"]
    if loss not in (F.cross_entropy, F.nll_loss) or target.is_floating_point():
        return [target.numel()]
    counted, weights = target[target != kwargs["ignore_index"]], kwargs.get("weight")
    return [len(counted) if weights is None else weights[counted].sum().item()]


def split_weight(result: Any) -> tuple[Any, float | None]:
    """A closure may return `(loss, count)`, for a loss that is the mean of `count` things."""
    if type(result) is not tuple or len(result) != 2:
        return result, None
    loss, count = result
    whole = isinstance(count, Tensor) and count.ndim == 0 and not count.is_floating_point()
    if not (whole or isinstance(count, int | float)):
        return result, None
    if not 0 <= count < math.inf:
        raise ValueError(f"The count that the closure returns must be at least 0, not {count}.")
    return loss, float(count)
