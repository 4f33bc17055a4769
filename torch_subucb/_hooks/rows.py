"""Find which rows of a write go with which rows of the model's output h."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .hooks import Hooks
from .model import Model


class Batch:
    """It notes from the model's arguments which tokens pad, and which stand for a picture."""

    def __init__(self, hooks: Hooks, model: Model) -> None:
        self._masks: dict[int, Tensor] = {}  # by their size
        self.pictures: Tensor | None = None  # how many such tokens each example has
        for module in model.stacks:
            hooks.around(module, partial(self._see, getattr(module, "config", None)))

    def _see(self, config: Any, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        mask, ids = kwargs.get("attention_mask"), kwargs.get("input_ids")
        if isinstance(mask, Tensor) and mask.ndim == 2:
            self._masks[mask.numel()] = mask.flatten() != 0
        token = getattr(config, "image_token_id", None)
        if isinstance(ids, Tensor) and isinstance(token, int):
            video = getattr(config, "video_token_id", None) or token
            self.pictures = ((ids == token) | (ids == video)).sum(1)
        return call(*args, **kwargs)

    def real(self, x: Tensor) -> Tensor | None:
        """Return a mask that is true for the rows of `x` that are not padding, if that is known."""
        return self._masks.get(x.numel() // x.shape[-1])

    def end(self) -> None:
        self._masks, self.pictures = {}, None


@dataclass
class Match:
    """A match sorts a write's rows and the scored rows of h into groups: tokens, or else examples.

    An example's rows are pushed alike, and share its estimated gradient evenly.
    """

    shape: torch.Size  # of the write
    scored: Tensor  # the rows of h that have a gradient
    at_h: Tensor | None = None  # (examples, scored rows), with ones for members
    at_write: Tensor | None = None  # (the write's rows, examples), likewise

    @staticmethod
    def by_example(shape: torch.Size, h: Tensor, scored: Tensor, real: Any, pictures: Any) -> Any:
        """Return None if the rows cannot be matched. Pictures come in the order of their tokens."""
        rows = torch.arange(shape[:-1].numel(), device=scored.device)
        if pictures is not None and pictures.any():
            ends = pictures.cumsum(0).to(rows)
            owners = torch.searchsorted(ends, rows * ends[-1] // len(rows), right=True)
        elif shape[0] == len(h):
            owners = rows // shape[1:-1].numel()
        else:
            return None
        scored_owners = scored // h.shape[1:-1].numel()
        examples = scored_owners.unique()
        at_write = owners[:, None] == examples
        at_write = at_write if real is None else at_write & real.to(at_write)[:, None]
        return Match(shape, scored, examples[:, None] == scored_owners, at_write)

    @property
    def groups(self) -> int:
        return len(self.scored if self.at_h is None else self.at_h)

    def push(self, values: Tensor) -> Tensor:
        """Return a tensor like the write, in which each group's rows have its row of `values`."""
        if self.at_write is not None:
            return (self.at_write.to(values) @ values).view(self.shape)
        if len(self.scored) < self.shape[:-1].numel():
            whole = values.new_zeros(self.shape[:-1].numel(), self.shape[-1])
            values = whole.index_copy_(0, self.scored.to(values.device), values)
        return values.view(self.shape)

    def sum(self, values: Tensor) -> Tensor:
        """Return each group's sum of `values`, which has a row for each scored row of h."""
        return values if self.at_h is None else self.at_h.to(values) @ values

    def mean(self, values: Tensor) -> Tensor:
        return values if self.at_h is None else self.sum(values) / self.at_h.sum(1)[:, None]

    def spread(self, values: Tensor) -> Tensor:
        """Return the gradient at the write, from a row of `values` for each group."""
        if self.at_write is not None:
            values = values / self.at_write.sum(0).clamp_min(1)[:, None].to(values)
        return self.push(values)
