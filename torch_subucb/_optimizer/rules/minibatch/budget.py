"""Which sublayers fit in the optimizer's memory budget, and what is left for activations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ...._constants import STEP
from ...._oracle.structure import Layer, Structure, Sublayer
from ...plan import Plan

_ROWS = 256  # that a step's factors are counted at, so that no batch decides which layers train


def budget_of(plan: Plan, memory: int | None) -> int:
    """By default a byte for each of the model's weights, however they are stored."""
    return memory or min(max(plan.weights, STEP.least_memory), STEP.most_memory)


def held_bytes(sublayer: Sublayer) -> int:
    """Its response in 32 bits, and its writer's weight in 8, whether that is quantised or not.

    Whole weights that train have their step held as factors. A writer that is one needs no copy.
    """
    whole = [x for x in sublayer.layers if x.down is None]
    factors = sum(min(_ROWS, x.inputs, x.outputs) * (x.inputs + x.outputs) for x in whole)
    writer = 0 if sublayer.writer_trains else sublayer.inputs * sublayer.outputs
    return 4 * (sublayer.width * sublayer.outputs + factors) + writer


def affordable(plan: Plan, rates: Mapping[int, float], memory: int | None) -> Structure:
    """The plan's structure, with the latest sublayers that fit, and no layer whose `lr` is 0."""

    def trains(part: Layer | Sublayer) -> bool:
        return any(rates[index] for index in part.members)

    structure, kept, free_bytes = plan.structure, list[Sublayer](), budget_of(plan, memory)
    for sublayer in filter(trains, reversed(structure.sublayers)):
        sublayer = replace(sublayer, layers=list(filter(trains, sublayer.layers)))
        free_bytes -= held_bytes(sublayer)
        if free_bytes >= 0 or not kept or structure.chosen or sublayer.rows:
            kept.insert(0, sublayer)
    heads, rows = list(filter(trains, structure.heads)), [i for i in structure.rows if rates[i]]
    return replace(structure, heads=heads, rows=rows, sublayers=kept)
