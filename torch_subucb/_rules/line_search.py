"""Search along a line, or over a plane, on an objective that does not change between steps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._directions.batch import Directions
from .objective import Objective
from .report import Trial

_MOST_TRIALS = 20


@dataclass
class Scale:
    """It says how far to go along one kind of direction."""

    step: float = 0.0  # the multiple of the direction that minimises a batch; 0 until measured


@dataclass
class Component:
    """This is an estimate of the gradient from one kind of direction.

    A step subtracts a multiple.
    """

    direction: Directions
    slope: float
    scale: Scale
    size: float = 0.0  # how far `direction` moves the layers' outputs

    def probe(self, objective: Objective) -> float:
        """Return a multiple near the best one, and large enough for the change to show.

        The first is a step of unit length.
        """
        visible = 64 * objective.precision * abs(objective.loss) / self.slope
        return max(self.scale.step or 1 / (self.direction.norm() or 1.0), visible)


def parabola_minimum(start: float, slope: float, t: float, value: float) -> float:
    """Return where the parabola with f(0) = `start`, f'(0) = -`slope`, f(t) = `value` is lowest."""
    if value == start:  # too short a step to register
        return math.inf
    excess = value - start + slope * t
    return slope * t * t / (2 * excess) if excess > 0 else math.inf


def scaled_step(objective: Objective, best: Trial, lr: float) -> Trial | None:
    """Return `lr` times the `best` step along a line, halved until its decrease is sufficient."""
    descent = objective.loss - best.value  # its slope promises that much at least, if it is convex
    for backtracks in range(_MOST_TRIALS):
        value = objective.value(step := best.step * lr)
        if objective.is_sufficient(value, min(lr, 1) * descent):
            return Trial(step, value, best.size * lr, backtracks)
        lr /= 2
    return None


def search_line(
    objective: Objective, direction: Directions, slope: float, t: float, ceiling: float
) -> Trial | None:
    """Minimise along `-direction` by repeated interpolation, starting from the multiple `t`."""
    best: Trial | None = None
    too_far, backtracks = math.inf, 0
    for _ in range(_MOST_TRIALS):
        step = direction * -t
        value = objective.value(step)
        if value < (best.value if best else ceiling):
            small_gain = best and best.value - value < 0.05 * (objective.loss - value)
            best = Trial(step, value, t, backtracks)
            if small_gain:
                break
        elif best is not None:
            break
        elif value != objective.loss:
            too_far, backtracks = t, backtracks + 1
        guess = parabola_minimum(objective.loss, slope, t, value)
        guess = min(max(guess, t / 10), 10 * t, (t + too_far) / 2 if t < too_far else t / 2)
        if best and abs(guess / t - 1) < 0.1:
            break
        if guess * slope < objective.precision * abs(objective.loss) / 4 and guess < t:
            break  # any decrease would be lost to rounding
        t = guess
    return best


def search_plane(
    objective: Objective, first: Component, second: Component, ceiling: float
) -> tuple[Trial | None, float]:
    """Take a Newton step over two components, from three probes.

    Also returns the decrease that the model gives `first` alone.
    """
    pair = (first, second)
    h = [component.probe(objective) for component in pair]
    steps = [component.direction * -t for component, t in zip(pair, h, strict=True)]
    probes = [Trial(s, objective.value(s), h[0]) for s in (*steps, steps[0] + steps[1])]
    a, b, both = (probe.value - objective.loss for probe in probes)
    # The model is written in units of the probes, where it is well scaled.
    g = torch.tensor([first.slope * h[0], second.slope * h[1]], dtype=torch.float64, device="cpu")
    mixed = both - a - b
    hessian = g.new_tensor([[2 * (a + g[0]), mixed], [mixed, 2 * (b + g[1])]])
    if not hessian.isfinite().all():
        second.scale.step = h[1] / 10
        return search_line(objective, first.direction, first.slope, h[0] / 10, ceiling), math.inf
    values, vectors = torch.linalg.eigh(hessian)
    newton = vectors @ (vectors.T @ g / values.abs().clamp_min(1e-3 * g.min()))
    direction = Directions.cat(steps).combine(-newton)
    found = search_line(objective, direction, (g @ newton).item(), 1.0, ceiling)
    alone = (g / hessian.diagonal().abs()).clamp(0.01, 100)
    for component, t, ratio in zip(pair, h, alone.tolist(), strict=True):
        component.scale.step = t * ratio
    if found is not None:
        found.size *= h[0] * abs(newton[0].item())
    best = min([*probes, found or probes[0]], key=lambda trial: trial.value)
    return (best if best.value < ceiling else None), (g[0] * alone[0]).item() / 2
