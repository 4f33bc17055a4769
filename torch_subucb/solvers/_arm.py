"""Use the optimizer's bandit from NumPy."""

from __future__ import annotations

import math

import numpy as np
import torch

from .._bandit.window import Window
from .._directions.batch import Directions
from .._directions.pieces import Dense
from ._bank import Array
from ._subspace import Subspace

AVERAGING = 0.8  # μ
LONGEST_WINDOW = 64  # directions


def to_directions(rows: Array) -> Directions:
    return Directions(len(rows), {0: Dense(torch.from_numpy(rows), list(range(len(rows))))})


def to_rows(directions: Directions) -> Array:
    piece = directions.pieces[0]
    picks = torch.tensor(piece.owners) == torch.arange(directions.count)[:, None]
    return np.stack([piece.flat(pick).numpy() for pick in picks])


def choose(window: Window, explorer: Array, *, regulariser: float, bound: float) -> Array:
    chosen = window.choose(
        to_directions(explorer[None]), regulariser=regulariser, bound=bound, dimension=len(explorer)
    )
    return to_rows(chosen)[0]


def least_covered_axis(dimension: int, *spans: Array) -> Array:
    """Break a tie without chance: return the axis that the unit rows of `spans` touch least."""
    cover = sum((np.square(rows).sum(0) for rows in spans), np.zeros(dimension))
    return np.eye(1, dimension, int(cover.argmin()))[0]


def window_rows(window: Window, dimension: int) -> Array:
    if not window.rounds:
        return np.empty((0, dimension))
    return window.directions.pieces[0].tensors[0].numpy()


class EffectBandit:
    """It remembers each new direction's effect on the outputs.

    A slope goes stale as soon as a step uses it up. The change in the residuals does not, and
    gives the slope at any later point.
    """

    def __init__(self, dimension: int) -> None:
        self.window, self.bound, self._dimension = Window(), 0.0, dimension
        self._effects: list[Array] = []

    def add(self, directions: Array, effects: Array, weights: Array) -> None:
        slopes = effects @ weights
        norm = math.sqrt(self._dimension / len(slopes)) * float(np.linalg.norm(slopes))
        self.bound = AVERAGING * self.bound + (1 - AVERAGING) * norm if self.bound else norm
        keep = max(min(self._dimension, LONGEST_WINDOW) // len(directions), 1)
        self.window.add(to_directions(directions), torch.from_numpy(slopes), keep=keep)
        self._effects = [*self._effects, effects][-keep:]

    def choose(self, subspace: Subspace, explorer: Array | None, weights: Array) -> list[Array]:
        """Return candidates for the direction outside `subspace`, best first."""
        d = self._dimension
        if explorer is None:
            explorer = least_covered_axis(d, subspace.basis, window_rows(self.window, d))
        if self._effects:
            self.window.responses = torch.from_numpy(np.vstack(self._effects) @ weights)
        best = choose(self.window, explorer, regulariser=1 / d, bound=self.bound)
        return [best, explorer, least_covered_axis(d, subspace.basis)]
