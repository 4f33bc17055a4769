"""The optimizer's bandit, spoken to in NumPy."""

from __future__ import annotations

import numpy as np
import torch

from .._bandit.window import Window
from .._directions.batch import Directions
from .._directions.pieces import Dense
from ._bank import Array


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
    """A tie-break that needs no chance: the axis that the unit rows of `spans` touch least."""
    cover = sum((np.square(rows).sum(0) for rows in spans), np.zeros(dimension))
    return np.eye(1, dimension, int(cover.argmin()))[0]


def window_rows(window: Window, dimension: int) -> Array:
    if not window.rounds:
        return np.empty((0, dimension))
    return window.directions.pieces[0].tensors[0].numpy()
