"""Keep the sliding window of measured directions and their slopes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._directions.batch import Directions, Params
from .subproblem import maximise_confidence, spectrum


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


def gram_tolerance(directions: Directions) -> float:
    """Return the share of a Gram matrix's largest eigenvalue below which all is rounding."""
    dtypes = {piece.tensors[0].dtype for piece in directions.pieces.values()}
    return 1e-13 if dtypes == {torch.float64} else 1e-5


def least_squares_coefficients(directions: Directions, slopes: Tensor) -> Tensor:
    """Return c such that Σ cᵢ sᵢ is the gradient's projection onto the span of the directions."""
    gram = directions.inner(directions)
    scale = gram.diagonal().rsqrt().nan_to_num(posinf=0.0)
    values, vectors = spectrum(gram * scale.outer(scale), gram_tolerance(directions))
    return scale * (vectors @ (vectors.T @ (scale * slopes) / values))


@dataclass
class Window:
    """A window holds recent directions W, their responses r, and the Gram matrix WᵀW."""

    directions: Directions = field(default_factory=lambda: Directions(0, {}))
    responses: Tensor = field(default_factory=lambda: _zeros(0))
    gram: Tensor = field(default_factory=lambda: _zeros(0, 0))
    rounds: list[int] = field(default_factory=list)  # how many directions each round added

    def __post_init__(self) -> None:
        self.responses = torch.as_tensor(self.responses, dtype=torch.float64, device="cpu")
        gram = torch.as_tensor(self.gram, dtype=torch.float64, device="cpu")
        self.gram = gram.view(len(self.responses), len(self.responses))

    def as_stored(self) -> dict[str, Any]:
        """Frameworks move a state's tensors to the device, and some devices have no float64."""
        like = next(iter(self.directions.pieces.values()), None)
        if like is not None and like.tensors[0].dtype == torch.float64:
            return vars(self)
        return vars(self) | {"responses": self.responses.tolist(), "gram": self.gram.tolist()}

    def add(self, directions: Directions, responses: Tensor, *, keep: int) -> None:
        """Add a round, and forget all but the last `keep`."""
        expired = max(len(self.rounds) + 1 - keep, 0)
        start = sum(self.rounds[:expired])
        old = self.directions.select(start, self.directions.count) if start else self.directions
        self.directions = Directions.cat([old, directions])
        products = directions.inner(self.directions)
        above = torch.cat([self.gram[start:, start:], products[:, : old.count].T], dim=1)
        self.gram = torch.cat([above, products])
        self.responses = torch.cat([self.responses[start:], responses])
        self.rounds = [*self.rounds[expired:], directions.count]

    def place(self, params: Params) -> None:
        self.directions = self.directions.like(params)

    def estimate(self, regulariser: float) -> Directions:
        """Return the ridge estimate of the gradient, g = C⁻¹ W r = W (WᵀW + λI)⁻¹ r."""
        shifted = self.gram + regulariser * torch.eye(len(self.gram), device="cpu").double()
        return self.directions.combine(torch.linalg.solve(shifted, self.responses))

    def uncertainty(self, direction: Directions, regulariser: float) -> float:
        """Return √λ ‖s‖ in the norm of C⁻¹, for a unit s. It is 1 outside the window's span."""
        overlap = self.directions.inner(direction)[:, 0]
        shifted = self.gram + regulariser * torch.eye(len(self.gram), device="cpu").double()
        return (1 - overlap @ torch.linalg.solve(shifted, overlap)).clamp_min(0).sqrt().item()

    def choose(
        self, explorer: Directions | None, *, regulariser: float, bound: float, dimension: int
    ) -> Directions:
        """Return the unit direction of highest upper confidence bound, for ‖∇f‖ ≤ `bound`.

        Directions outside the window's span all tie. The part of `explorer` that lies there
        breaks the tie; it may be None if `bound` is zero.
        """
        chosen = explorer or self.directions
        if self.rounds:
            values, vectors = spectrum(self.gram, gram_tolerance(self.directions))
            best = maximise_confidence(
                values,
                vectors,
                self.responses,
                regulariser=regulariser,
                bound=bound,
                dimension=dimension,
            )
            if best.fresh and explorer is not None:
                overlap = self.directions.inner(explorer)[:, 0]
                inside = vectors @ (vectors.T @ overlap / values)
                outside = (explorer.inner(explorer)[0, 0] - overlap @ inside).clamp_min(0).sqrt()
                weight = best.fresh / outside.item() if outside > 0 else 0.0
                known = self.directions.combine(best.coefficients - weight * inside)
                chosen = known + explorer * weight
            else:
                chosen = self.directions.combine(best.coefficients)
        return chosen * (1 / (chosen.norm() or 1.0))
