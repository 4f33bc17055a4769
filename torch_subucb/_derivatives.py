"""Provide the public face of the forward-mode oracle."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from ._directions.batch import Directions
from ._directions.streams import working_dtype
from ._forward_mode.slopes import forward_slopes
from ._forward_mode.tangents import Tangents
from ._hooks.closures import Closure
from ._hooks.model import Model
from ._hooks.replay import Replay
from ._ranks import Ranks


def directional_derivatives(
    closure: Closure,
    params: Iterable[Tensor],
    directions: Tensor,
    *,
    chunk_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the loss, and its slope `directions @ gradient`, by forward-mode differentiation.

    Args:
        closure: Takes no arguments and returns a scalar loss.
        params: The tensors to differentiate with respect to.
        directions: A (p, d) matrix, its columns in `parameters_to_vector(params)` order.
        chunk_size: How many directions share a pass. Fewer take less memory. Default: all.

    Example:
        >>> x = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> directional_derivatives(lambda: x.square().sum(), [x], torch.eye(2))
        (tensor(5.), tensor([2., 4.]))
    """
    tensors = dict(enumerate([params] if isinstance(params, Tensor) else params))
    if not callable(closure):
        raise TypeError("closure must be a function that returns the loss.")
    if not tensors or not all(param.is_floating_point() for param in tensors.values()):
        raise ValueError("params must hold at least one tensor, and only real floating-point ones.")
    if len({id(param) for param in tensors.values()}) < len(tensors):
        raise ValueError("params holds the same tensor twice. List a tied weight once.")
    if chunk_size is not None and chunk_size < 1:
        raise ValueError(f"chunk_size must be at least 1, not {chunk_size}.")
    directions = torch.as_tensor(directions).detach()
    size = sum(param.numel() for param in tensors.values())
    if directions.ndim != 2 or directions.shape[1] != size or len(directions) == 0:
        raise ValueError(
            f"directions must have shape (p, {size}) with p ≥ 1, not {tuple(directions.shape)}."
        )
    batch = Directions.from_matrix(directions, tensors)
    replay = Replay(closure, tensors, Model(), Ranks(False, directions.device))
    with replay, torch.inference_mode(False):
        slopes = forward_slopes(
            replay, batch.count, partial(Tangents, [batch], tensors), chunk_size
        )
        replay.finish()
    for note in (*replay.notes, *replay.model.notes()):
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    for remark in set(replay.remarks):
        warnings.warn(remark, stacklevel=2)
    return slopes.loss, slopes.values.to(slopes.loss.device, working_dtype(slopes.loss))
