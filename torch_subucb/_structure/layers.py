"""From the wiring to a `Structure`: which layers are outputs, and which hidden ones train."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._constants import STEP
from .._directions.batch import Params
from .._oracle.layout import Grid
from .._oracle.structure import Layer, Output, Structure
from .overrides import Overrides, Selector, label, selects
from .wiring import Call, Wiring, in_order


def structure_of(wiring: Wiring, loss: Tensor, params: Params, overrides: Overrides) -> Structure:
    """Empty if the loss does not come from a linear layer."""
    nearest = wiring.feeding([loss.grad_fn])
    inner = wiring.before(nearest)
    last = [call for call in nearest if call not in inner]
    stream = {call.outputs for call in nearest if call in inner}
    ends = [call for call in last if call.outputs in stream and call.output and call.output.joins]
    if overrides.output is not None:
        last, ends = _from_chosen(wiring, overrides.output, in_order({*nearest, *inner})), []
    if not last or any(call.output is None for call in last):
        return Structure()
    heads = [call for call in last if call not in ends]
    heads = in_order({*heads, *filter(None, map(wiring.down_of, heads))})
    in_head = wiring.reach([loss.grad_fn, *(call.sources[1] for call in heads)])
    if not in_head.isdisjoint(wiring.forward_only):
        return Structure()

    structure = Structure(chosen=overrides.layers is not None)
    for call in heads + ends:
        output = _as_output(wiring, call, {*nearest, *heads}, params, is_end=call in ends)
        structure.outputs += [output] * (output not in structure.outputs)
    structure.heads = [call.layer for call in _distinct(heads) if call.layer]
    chosen = _chosen(
        overrides.layers or (), [c for c in wiring.calls.values() if c.layer], "layers"
    )
    taken = {layer.weight for layer in structure.heads}
    for top in [*ends[::-1], *heads]:  # a tower each, unless they share their layers
        calls = in_order((wiring.before([top]) | {top}).difference(heads))
        width, grid = (top.outputs, top.grid) if top in ends else (top.inputs, top.output_grid)
        found = _hidden_layers(wiring, calls, taken, width, grid)
        if structure.chosen:
            found = _keep(found, [c in chosen for c, _ in found], "it was not chosen", structure)
        elif len(blocks := sorted({call.block for call in calls})) > 1:
            found = _likely_to_pay(found, blocks, structure)
        structure.hidden += [layer for _, layer in found]
        taken |= {call.layer.weight for call in calls if call.layer}
    structure.hidden.sort(key=lambda layer: -layer.cost)
    read = _leaves(wiring.reach([loss.grad_fn]))
    computed = {output.trains for output in structure.outputs}
    structure.direct = sorted(
        i for i in structure.members if id(params.get(i)) in read or i in computed
    )
    return structure


def _leaves(nodes: Iterable[Any]) -> set[int]:
    return {id(getattr(node, "variable", None)) for node in nodes}


def _chosen(selectors: Sequence[Selector], calls: list[Call], setting: str) -> set[Call]:
    found = set()
    for selector in selectors:
        if not (own := [call for call in calls if selects(selector, call.modules)]):
            kind = "trainable linear" if setting == "layers" else "linear"
            raise ValueError(
                f"{setting} names {label(selector)}, but the loss depends on no {kind} layer there."
            )
        found.update(own)
    return found


def _from_chosen(wiring: Wiring, selectors: Sequence[Selector], calls: list[Call]) -> list[Call]:
    """The chosen output layers and all that follow them, which autograd will run through."""
    found = _chosen(selectors, [call for call in calls if call.output], "output")
    for call in calls:
        if not found.isdisjoint(wiring.feeding(call.sources)):
            if call.output is None:
                raise ValueError("Only linear layers may follow the one that output names.")
            found.add(call)
    return in_order(found)


def _as_output(
    wiring: Wiring, call: Call, last: set[Call], params: Params, *, is_end: bool
) -> Output:
    """Also gives `call` a layer, if its weight is computed from one parameter of its shape."""
    assert call.output is not None
    if is_end:
        return call.output
    output = call.output = replace(call.output, joins=0)
    looks = output.shape, output.identity
    earlier = (own.output for own in wiring.before([call]) - last)
    output.hidden_uses = sum(
        own is not None and (own.shape, own.identity) == looks for own in earlier
    )
    if call.layer is not None:
        call.layer.tied |= output.hidden_uses > 0
        return output
    leaves = _leaves(wiring.reach(call.sources[1:2]))
    alike = [i for i, x in params.items() if id(x) in leaves and list(x.shape) == output.shape]
    if len(alike) == 1 and call.verdict is None:
        output.trains = alike[0]
        call.layer = Layer(alike[0], call.bias, call.inputs, call.outputs, call.transposed)
    return output


def _hidden_layers(
    wiring: Wiring, calls: list[Call], taken: set[int], width: int, grid: Grid
) -> list[tuple[Call, Layer]]:
    downs = {call: down.layer for call in calls if (down := wiring.down_of(call)) and down.layer}
    taken = taken | {down.weight for down in downs.values()}
    blocks, found = sorted({call.block for call in calls}), []
    for call in _distinct(calls):
        if (
            call.layer
            and call.layer.weight not in taken
            and not (call.output and call.output.fused)
        ):
            after = 1 - calls.index(call) / len(calls)
            if len(blocks) > 1:
                after = 1 - blocks.index(call.block) / (len(blocks) - 1)
            aligned = call.grid == grid and grid[1] > 1
            layer = replace(call.layer, by_token=aligned, cost=after, width=width)
            if first := downs.get(call):
                layer = replace(layer, down=first.weight, inputs=first.inputs, bias=None)
            found.append((call, layer))
    return found


def _likely_to_pay(
    found: list[tuple[Call, Layer]], blocks: list[int], structure: Structure
) -> list[tuple[Call, Layer]]:
    """The layers of a transformer whose effect on the output is much like a fixed linear map."""

    def prefer(wanted: Iterable[Any], reason: str) -> list[tuple[Call, Layer]]:
        wanted = list(wanted)
        return _keep(found, wanted, reason, structure) if any(wanted) else found

    if any(not c.scores and x.outputs <= max(x.inputs, x.width) for c, x in found):
        found = prefer((not call.scores for call, _ in found), "it makes queries or keys")
        narrow = (x.outputs <= max(x.inputs, x.width) for _, x in found)
        found = prefer(narrow, "it widens, so its effect varies with the token")
    if not any(layer.by_token for _, layer in found):
        # The mean of an example's inputs is true only of layers that attention averages.
        values = any(layer.groups for _, layer in found)
        averaged = (layer.groups if values else layer.cost for _, layer in found)
        found = prefer(averaged, "the loss is by example, and attention does not average it")
    # Early layers cost the most to explore, and are the least linear.
    depth = [blocks.index(c.block) + (c.scores or x.groups > 0) for c, x in found]
    first = max(depth, default=0) - max(STEP.late * (len(blocks) - 1), STEP.fewest_blocks)
    return prefer((own > first for own in depth), "it is in an early block")


def _keep(
    found: list[tuple[Call, Layer]], wanted: list[Any], reason: str, structure: Structure
) -> list[tuple[Call, Layer]]:
    for (_, layer), kept in zip(found, wanted, strict=True):
        structure.reasons |= dict.fromkeys(() if kept else layer.members, reason)
    return [pair for pair, kept in zip(found, wanted, strict=True) if kept]


def _distinct(calls: Iterable[Call]) -> list[Call]:
    """The first call of each trainable layer."""
    first: dict[int, Call] = {}
    for call in calls:
        if call.layer is not None:
            first.setdefault(call.layer.weight, call)
    return list(first.values())
