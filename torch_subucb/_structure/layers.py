"""From the wiring to a `Structure`: the model's head, its output, and the layers that train."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from .._directions.batch import Params
from .._oracle.structure import Layer, Output, Structure, Sublayer
from .modules import linear_modules
from .overrides import Overrides, Selector, label, selects
from .sublayers import Modules, Target, lookups_of, sublayers_of, writers_of
from .wiring import Call, Wiring, in_order, leaves_of


def structure_of(
    wiring: Wiring, loss: Tensor, params: Params, early: set[int], overrides: Overrides
) -> Structure:
    """Empty if the loss does not come from a linear layer. The `early` parameters do not train."""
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
    if not wiring.is_differentiable([loss.grad_fn, *(call.sources[1] for call in heads)]):
        return Structure()

    modules = linear_modules(wiring, {*nearest, *inner})
    targets = {end: Target(end.grid, end.outputs, pooled=False) for end in ends[::-1]}
    for head in list(heads):
        end, pooler = (None, []) if overrides.output else _stream_end(wiring, modules, head)
        if end is None:
            targets[head] = Target(head.output_grid, head.inputs, pooled=False)
        elif end not in ends:
            targets[end] = Target(end.grid, end.outputs, pooled=head.grid[1] == 1)
            ends.append(end)
        heads = in_order({*heads, *pooler})
    structure = Structure(chosen=overrides.layers is not None)
    for call in heads + ends:
        output = _as_output(wiring, call, {*nearest, *heads}, params, is_end=call in ends)
        structure.outputs += [output] * (output not in structure.outputs)
    for call in heads:
        if call.layer is not None:
            call.layer.is_output = call in nearest
    structure.heads = list({x.layer.weight: x.layer for x in heads if x.layer}.values())
    computed = leaves_of(wiring.ancestors(call.sources[1] for call in heads))
    structure.rows = [i for i in params if id(params[i]) in computed and i not in structure.members]

    wanted = _wanted(modules, early, overrides, structure)
    writers = writers_of(wiring, modules, heads)
    found: dict[int, Sublayer] = {}
    for top, target in targets.items():  # a tower each, unless they share their layers
        writes = wiring.feeding([top.last_join]) if top in ends else [top]
        calls = in_order((wiring.before(writes) | {*writes}).difference(heads))
        lookups = () if structure.chosen else lookups_of(wiring, calls, params, target)
        for sublayer in (*lookups, *sublayers_of(wiring, writers, calls, wanted, target)):
            found.setdefault(sublayer.key, sublayer)
    structure.sublayers = sorted(found.values(), key=lambda sublayer: -sublayer.cost)
    read = leaves_of(wiring.ancestors([loss.grad_fn]))
    rows = set(structure.rows).union(*(sublayer.rows for sublayer in structure.sublayers))
    rows |= {x.trains for x in structure.outputs if x.trains is not None}
    structure.direct = sorted(
        i for i in structure.members if id(params.get(i)) in read or i in rows
    )
    return structure


def _stream_end(wiring: Wiring, modules: Modules, head: Call) -> tuple[Call | None, list[Call]]:
    """The last writer to the stream that `head` reads, and the pooler between them, if any."""
    module, between = modules[head], list[Call]()
    for _ in range(2):
        sources = module.sources
        feeding = wiring.feeding(sources)
        if len(ends := {modules[call] for call in feeding}) > 1:
            stops = [(end := feeding[-1]).last_join]
            whole = stops[0] and not wiring.feeding(sources, stops)
            return (
                (end, between) if whole and wiring.is_differentiable(sources, stops) else (None, [])
            )
        if not (ends and (module := ends.pop()).is_linear and wiring.is_differentiable(sources)):
            break
        between = module.calls
    return None, []


def _wanted(
    modules: Modules, early: set[int], overrides: Overrides, structure: Structure
) -> set[int]:
    """The weights of the hidden layers that are to train. `structure` is told why others do not."""
    layers = [pair for module in dict.fromkeys(modules.values()) for pair in module.layers]
    if overrides.layers is None:
        wanted, reason = {x.weight for _, x in layers} - early, "it is in an early block"
    else:
        chosen = _chosen(overrides.layers, [call for call, _ in layers], "layers")
        wanted, reason = {x.weight for call, x in layers if call in chosen}, "it was not chosen"
    structure.reasons |= {i: reason for _, x in layers if x.weight not in wanted for i in x.members}
    return wanted - structure.members


def _chosen(selectors: Sequence[Selector], calls: list[Call], setting: str) -> set[Call]:
    found = set()
    for selector in selectors:
        picked = [call for call in calls if selects(selector, [*call.frames, *call.owners])]
        if not picked:
            kind = "trainable linear" if setting == "layers" else "linear"
            raise ValueError(
                f"{setting} names {label(selector)}, but the loss depends on no {kind} layer there."
            )
        found.update(picked)
    return found


def _from_chosen(wiring: Wiring, selectors: Sequence[Selector], calls: list[Call]) -> list[Call]:
    """The chosen output layers and all that follow them, which autograd will run through."""
    found = _chosen(selectors, [call for call in calls if call.output], "output")
    first = min(call.blocks_before for call in found)
    for call in calls:
        if not found.isdisjoint(wiring.feeding(call.sources)):
            in_block = any(frame.is_block for frame in call.frames)
            if call.output is None or (in_block and call.blocks_before > first):
                raise ValueError(
                    "Only linear layers may follow the one that output names: no block may."
                )
            found.add(call)
    return in_order(found)


def _as_output(
    wiring: Wiring, call: Call, last: set[Call], params: Params, *, is_end: bool
) -> Output:
    """Also gives `call` a layer, if its weight is computed from one parameter of its shape."""
    assert call.output is not None
    output = call.output = replace(call.output, joins=call.output.joins * is_end)
    looks = output.shape, output.weight
    earlier = (other.output for other in wiring.before([call]) - (set() if is_end else last))
    output.hidden_uses = sum(
        output is not None and (output.shape, output.weight) == looks for output in earlier
    )
    if is_end:
        return output
    if call.layer is not None:
        call.layer.tied |= output.hidden_uses > 0
        return output
    leaves = leaves_of(wiring.ancestors(call.sources[1:2]))
    alike = [i for i, x in params.items() if id(x) in leaves and list(x.shape) == output.shape]
    if len(alike) == 1 and call.traits is None:
        output.trains = alike[0]
        call.layer = Layer(alike[0], call.bias, call.inputs, call.outputs, call.transposed)
    return output
