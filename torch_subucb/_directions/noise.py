"""Gaussian vectors that are a function of a key.

An example's key is a hash of its contents, so it gets the same direction however its batch is
split into micro-batches or between ranks, and ranks can name a direction by sending one number.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .streams import derive, generator, working_dtype

KEYS = 2**16


class KeyedNoise:
    """Each vector is a stretch of one Gaussian sequence, and begins where its key says."""

    def __init__(self, seed: int, longest: int) -> None:
        self._seed = seed
        stream = generator(seed, torch.device("cpu"))
        sequence = torch.randn(KEYS + longest, generator=stream, dtype=torch.float32, device="cpu")
        self._sequences = {sequence.device: sequence}

    def draw(self, direction: int, keys: Tensor, size: int, like: Tensor) -> Tensor:
        """(*keys.shape, size). Keys are below `KEYS`, and each `direction` shuffles them anew."""
        if like.device not in self._sequences:
            self._sequences[like.device] = self._sequences[torch.device("cpu")].to(like.device)
        stride, shift = divmod(derive(self._seed, direction) % KEYS**2, KEYS)
        starts = (keys.to(like.device) * (stride | 1) + shift) % KEYS
        return self._sequences[like.device].unfold(0, size, 1)[starts].to(working_dtype(like))
