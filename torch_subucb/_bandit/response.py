"""A linear bandit with a context learns how one sublayer moves the model's output.

Pushing the sublayer's write along u moves the model's output by about F u. In the context c, the
gradient of the loss at that output, the arm u therefore has the mean reward cᵀF u, and the best
arm is Fᵀc. Gaussian arms explore: each shows a whole vector F u, where the loss shows one number.

F has two parts. One is a multiple of the residual path P, which is known for each token: it is the
identity, or the stream's own norms. The other is a matrix, which learns what that leaves
unexplained by ridge regression. Old samples slide out, and the matrix then shrinks toward zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._constants import STEP
from .._directions.streams import working_dtype
from .._directions.sums import solve_positive


class Samples(NamedTuple):
    """It holds what a direction showed of one sublayer.

    Each tensor has a row for each token or example.
    """

    pushes: Tensor  # u, on the write
    tangents: Tensor  # of the model's output
    carried: Tensor | None = None  # P u, unless P is the identity


@dataclass
class Response:
    """F = gain · P + trust · matrix. A layer that writes to a residual stream is mostly gain."""

    directions: int = 0  # that were spent on it, whether or not they brought samples
    samples: float = 0.0  # that the matrix stood on at its latest update
    age: int = 0  # steps since then
    matrix: Tensor | None = None  # (width of the model's output, the layer's outputs), in 16 bits
    gain: Tensor | None = None
    explained: Tensor | None = None  # the share of new tangents' energy that F predicted
    tests: Tensor | None = None  # running sums of ⟨measured, predicted⟩ and ‖predicted‖²

    def is_young(self, size: int) -> bool:
        """Return whether it needs more samples at once, for a write with `size` outputs."""
        return self.samples < STEP.enough * size and self.directions < STEP.first_directions

    def updated(self, samples: Samples, window: int | None = None) -> Response:
        """Learn from one direction. A sample counts for about `window` steps, if that is given."""
        pushes, carried, tangents = _normalised(samples)
        (rows, size), width, zero = pushes.shape, tangents.shape[1], pushes.new_zeros(())
        prior = STEP.prior * size
        kept = self.samples * math.exp(-self.age / (window or STEP.response_memory))
        kept = kept if window else max(kept, min(self.samples, STEP.enough * size))
        shrink = kept / (kept + prior) * (1 + prior / self.samples) if kept else 0.0
        matrix = pushes.new_zeros(width, size) if self.matrix is None else self.matrix.to(pushes)
        gain, explained = (zero if x is None else x for x in (self.gain, self.explained))
        share = 1.0 if self.matrix is None else 1 / min(max(self.directions, 1), STEP.window)

        # The matrix has yet to see these samples, so they test it fairly.
        predicted, direct = shrink * pushes @ matrix.T, zero
        if size == width:
            measured = ((tangents - predicted) * carried).sum() / carried.square().sum()
            gain = gain.lerp(measured.nan_to_num(0.0), share)
            direct = gain * carried
        tests = torch.stack([((tangents - direct) * predicted).sum(), predicted.square().sum()])
        if self.tests is not None:
            tests = tests + (1 - 1 / STEP.window) * self.tests
        whole = (direct + _trust(tests, matrix) * predicted).flatten()
        cosine = torch.cosine_similarity(whole, tangents.flatten(), dim=0, eps=1e-30)
        explained = explained.lerp(cosine.clamp_min(0).square(), share)

        weights = _regression_weights(pushes, kept + prior)
        matrix = matrix.addmm((tangents - direct - predicted).T, weights, beta=shrink)
        matrix = matrix.to(stored_dtype(matrix))
        return Response(self.directions, kept + rows, 0, matrix, gain, explained, tests)

    def best_arms(self, contexts: Tensor, carried: Tensor) -> Tensor:
        """Return Fᵀc for each row c of `contexts`. The rows of `carried` are Pᵀc."""
        assert self.matrix is not None and self.gain is not None and self.tests is not None
        arms = contexts.to(self.gain) @ self.matrix.to(self.gain) * _trust(self.tests, self.matrix)
        return arms.addcmul_(self.gain, carried.to(arms)) if arms.shape == contexts.shape else arms

    def to(self, param: Tensor) -> Response:
        """Follow a parameter that has moved or changed its dtype."""
        place = param.device, working_dtype(param)
        if self.gain is None or (self.gain.device, self.gain.dtype) == place:
            return self
        fields: Any = {name: x.to(*place) for name, x in vars(self).items() if torch.is_tensor(x)}
        return replace(self, **fields)


def stored_dtype(like: Tensor) -> torch.dtype:
    """Return the dtype of F and of the pushes that wait to teach it. Its error is far below F's."""
    return torch.float64 if like.dtype == torch.float64 else torch.bfloat16


def _normalised(samples: Samples) -> tuple[Tensor, Tensor, Tensor]:
    """Return u, P u and the tangents, scaled so that the entries of u have a mean square of 1.

    Some tokens respond far more than others, and would shape the estimate alone. So a tangent is
    cut to twice the median length.
    """
    pushes, tangents, carried = samples
    scales = pushes.square().mean(1, keepdim=True).rsqrt().nan_to_num(posinf=0.0)
    lengths = tangents.norm(dim=1, keepdim=True) * scales
    usual = lengths.where(lengths > 0, torch.nan).nanmedian()
    cuts = (2 * usual / lengths).nan_to_num(1.0).clamp_max(1)
    pushes = pushes * scales
    return pushes, pushes if carried is None else carried * scales, tangents * (scales * cuts)


def _trust(tests: Tensor, matrix: Tensor) -> Tensor:
    """Return the share of the matrix's predictions that samples bore out before it had seen them.

    An untested matrix is mostly noise, so it counts only where there is no gain to go by.
    """
    untested = float(matrix.shape[0] != matrix.shape[1])
    return (tests[0] / tests[1]).nan_to_num(untested).clamp(untested / 100, 1)


def _regression_weights(pushes: Tensor, ridge: float) -> Tensor:
    """Return U (UᵀU + ridge · I)⁻¹, by way of the smaller of U's two Gram matrices."""
    if len(pushes) < pushes.shape[1]:
        return _regression_weights(pushes.T, ridge).T
    gram = pushes.T @ pushes
    gram.diagonal().add_(ridge)
    return solve_positive(gram, pushes)
