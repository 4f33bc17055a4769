"""A Gaussian direction of its own for each example of a batch.

Examples do not interact, so one tangent can carry a different weight change `u_b w_bᵀ` for each
example `b`, and the examples' losses give one slope each. `u_b` is Gaussian. `w_b` is the
example's own whitened input, since a linear layer's gradient lies in the span of its inputs.
Then Σ slope_b u_b w_bᵀ estimates a preconditioned gradient, with no noise on the input side.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from .batch import Directions, Params
from .pieces import outer
from .streams import generator, working_dtype
from .whitening import InputStatistics

_KEYS = 2**16
_OFFSET = 2**12  # where the first weight's noise begins in the sequence
ANCHOR = 0.5  # the weight of the token a sentence is read from, against the mean of all


@dataclass
class Tokens:
    """What is known of a batch's layout at one layer."""

    keys: Tensor  # (examples,) hashes of their token ids
    mask: Tensor  # (examples, length), False at padding
    causal: bool | None  # None until an attention layer has shown it


class ExampleSketch:
    """`count` directions for every example, on the linear weights `params`.

    An example's noise is a stretch of one Gaussian sequence, at a place given by a hash of its
    tokens. So it is the same however the batch is padded, ordered or split between ranks.
    """

    def __init__(
        self,
        count: int,
        params: Params,
        seed: int,
        inputs: Mapping[int, InputStatistics],
        rates: Mapping[int, float],
        *,
        loss_per_token: bool,
    ) -> None:
        self.count, self.params = count, params
        self._inputs, self._rates, self._loss_per_token = inputs, rates, loss_per_token
        *starts, size = accumulate((len(p) for p in params.values()), initial=_OFFSET)
        self._starts = dict(zip(params, starts, strict=True))
        stream = generator(seed, torch.device("cpu"))
        noise = torch.randn(size + _KEYS, generator=stream, dtype=torch.float32, device="cpu")
        lanes = torch.randint(_KEYS // 2, (2, count, 1), generator=stream, device="cpu")
        devices = {param.device for param in params.values()}
        self._noise = {device: noise.to(device) for device in devices}
        self._lanes = {device: lanes.to(device) for device in devices}

    def _output_noise(self, index: int, keys: Tensor) -> Tensor:
        """u, as (count, examples, outputs)."""
        param = self.params[index]
        stride, shift = self._lanes[param.device]
        places = (keys.to(param.device) * (2 * stride + 1) + shift) % _KEYS
        stretches = self._noise[param.device][self._starts[index] :].unfold(0, len(param), 1)
        return stretches[places].to(working_dtype(param))

    def _token_weights(self, tokens: Tokens, like: Tensor) -> Tensor:
        """How an example's tokens are pooled into the one input that stands for it."""
        mask = tokens.mask.to(like)
        length, position = mask.sum(1, keepdim=True).clamp_min(1), mask.cumsum(1)
        weights = 1 / length
        if tokens.causal is not None and not self._loss_per_token:
            # A decoder is read at its last token, and an encoder at its first.
            weights = weights + ANCHOR * (position == (length if tokens.causal else 1))
        return weights * mask

    def tangent(self, index: int, x: Tensor, tokens: Tokens) -> tuple[Tensor, Tensor, Tensor]:
        """For inputs (examples, length, n): `u`, `w` and each token's gain `w·x`."""
        pooled = (self._token_weights(tokens, x)[:, None] @ x)[:, 0]
        w = self._inputs[index].solve(pooled)
        gain, mask = (x @ w[..., None])[..., 0], tokens.mask.to(x)
        size = (gain * mask).square().sum(1, keepdim=True) / mask.sum(1, keepdim=True)
        scale = torch.where(size > 0, size.rsqrt(), 0.0)
        u = self._output_noise(index, tokens.keys)
        return u, w * scale, gain * (scale * self._rates[index])

    def products(self, index: int, keys: Tensor, w: Tensor) -> Tensor:
        """The (count, examples) inner products of the directions with the weight itself."""
        outputs = w @ self.params[index].detach().to(w).T
        return (self._output_noise(index, keys) * outputs).sum(-1) * self._rates[index]

    def combine(self, slopes: Tensor, keys: Tensor, factors: Mapping[int, Tensor]) -> Directions:
        """Σ slopes[j, b] u_jb w_bᵀ, from the `w` that `tangent` gave for each weight."""
        pieces = {}
        for index, w in factors.items():
            left = (self._output_noise(index, keys) * slopes.to(w)[..., None]).sum(0)
            pieces[index] = outer(left, w, self.params[index])
        return Directions(1, pieces)
