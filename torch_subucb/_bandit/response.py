"""A linear bandit with a context, for one sublayer.

Pushing the sublayer's write along u moves the model's output by about F u. In the context c, the
gradient of the loss at that output, the arm u therefore has the mean reward cᵀF u, and the best
arm is Fᵀc. Gaussian arms explore: each shows a whole vector F u, where the loss shows one number.

F is estimated by a Kalman filter whose covariance is a multiple of the identity. That multiple, the
posterior `variance`, falls with each sample and creeps back as the weights move, so old samples
slide out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._constants import STEP


@dataclass
class Response:
    """F = gain · I + trust · matrix. A layer that writes to a residual stream is mostly gain."""

    samples: int = 0
    variance: float = 1.0
    matrix: Tensor | None = None  # (width of the model's output, the layer's outputs)
    gain: Tensor | None = None
    energy: Tensor | None = None  # of the response to a unit arm, whether F explains it or not
    tests: Tensor | None = None  # running sums of ⟨measured, predicted⟩ and ‖predicted‖²

    def aged(self, window: int | None = None) -> Response:
        """After one more step, where samples count for about `window` of them."""
        drift = (1 - self.variance) / (window or STEP.response_memory)
        return replace(self, variance=self.variance + drift)

    def variance_after(self, rows: int, size: int) -> float:
        """Once `rows` more arms of length `size` have been pulled."""
        return self.variance * (1 - rows * self._rate(rows, size))

    def _rate(self, rows: int, size: int) -> float:
        return self.variance / (self.variance * (size + rows) + STEP.noise * size)

    def updated(self, arms: Tensor, responses: Tensor) -> Response:
        """Learn from distinct standard normal `arms`, one to a row."""
        (rows, size), width = arms.shape, responses.shape[1]
        # Some tokens respond far more than others. Left so, they alone would shape the estimate.
        gains = responses.norm(dim=1) / arms.norm(dim=1)
        usual = gains.where(gains > 0, torch.nan).nanmedian()
        responses = responses * (usual / gains).nan_to_num(1.0).clamp_max(2)[:, None]
        zero = arms.new_zeros(())
        matrix = arms.new_zeros(width, size) if self.matrix is None else self.matrix
        gain, energy = (zero if x is None else x for x in (self.gain, self.energy))
        share = max(rows / (self.samples + rows), 1 / STEP.window)
        energy = energy.lerp(responses.square().sum() / (rows * size), share)
        if size == width:
            gain = gain.lerp((responses * arms).sum() / arms.square().sum(), share)
            responses = responses - gain * arms
        predicted = arms @ matrix.T
        tests = torch.stack([(responses * predicted).sum(), predicted.square().sum()])
        if self.tests is not None:
            tests = tests + (1 - 1 / STEP.window) * self.tests
        matrix = matrix.addmm((responses - predicted).T, arms, alpha=self._rate(rows, size))
        return Response(
            self.samples + rows, self.variance_after(rows, size), matrix, gain, energy, tests
        )

    @property
    def trust(self) -> Tensor:
        """The share of its predictions that samples bore out before it had seen them.

        An untested matrix is mostly noise, so it counts only where there is no gain to go by.
        """
        assert self.tests is not None and self.matrix is not None
        untested = float(self.matrix.shape[0] != self.matrix.shape[1])
        return (self.tests[0] / self.tests[1]).nan_to_num(untested).clamp(0, 1)

    @property
    def explained(self) -> Tensor:
        """The share of the responses' energy that F accounts for."""
        assert self.matrix is not None and self.gain is not None and self.energy is not None
        known = (
            self.gain.square()
            + self.trust.square() * self.matrix.square().sum() / self.matrix.shape[1]
        )
        return (known / self.energy).nan_to_num(0.0).clamp_max(1)

    @property
    def weight(self) -> Tensor:
        """Of its sublayer in a step. The floor keeps steps clear of slow subnormal numbers."""
        return (self.explained**STEP.reliability).clamp_min(1e-4)

    def best_arms(self, contexts: Tensor) -> Tensor:
        """Fᵀc for each row c."""
        assert self.matrix is not None
        assert self.gain is not None
        contexts = contexts.to(self.matrix)
        arms = contexts @ self.matrix * self.trust
        return arms + self.gain * contexts if arms.shape == contexts.shape else arms

    def to(self, device: torch.device, dtype: torch.dtype) -> Response:
        tensors = {k: v.to(device, dtype) for k, v in vars(self).items() if torch.is_tensor(v)}
        return replace(self, **tensors)  # type: ignore[arg-type]
