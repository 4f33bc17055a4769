"""Find the sublayers: each writer, and the layers that feed nothing else."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from .._directions.batch import Params
from .._oracle.layout import Grid
from .._oracle.structure import Sublayer
from .modules import LinearModule
from .wiring import Call, Wiring, leaves_of

Modules = dict[Call, LinearModule]


def writers_of(
    wiring: Wiring, modules: Modules, head: Iterable[Call]
) -> dict[LinearModule, list[LinearModule]]:
    """Each writer, with the modules behind it. What is behind no writer is one itself.

    So where attention or an activation is a kernel with no derivative, the layers that feed it
    each get a bandit of their own. `head` are the calls that the loss reads.
    """
    readers = defaultdict[LinearModule, set[LinearModule | None]](set)
    for call in head:
        readers[modules[call]].add(None)
    for reader in set(modules.values()):
        for call in wiring.feeding(reader.sources) if reader.has_base or reader.frame else ():
            readers[modules[call]].add(reader)

    writers: dict[LinearModule, list[LinearModule]] = {}
    for module in reversed(dict.fromkeys(modules.values())):
        if None in readers[module] or not module.is_linear:
            continue
        reader, *others = readers[module] or [None]
        behind = reader in writers and not others and reader.has_base
        if (
            reader
            and behind
            and _name(reader) is not None
            and wiring.is_differentiable(reader.sources)
        ):
            writers[reader].insert(0, module)
        else:
            writers[module] = []
    return dict(reversed(writers.items()))


def _name(module: LinearModule) -> str | int | None:
    """What a later pass knows it by."""
    if module.frame is not None:
        return module.frame.name
    return module.layers[-1][1].weight if module.layers else None


def sublayers_of(
    wiring: Wiring,
    writers: dict[LinearModule, list[LinearModule]],
    calls: Sequence[Call],
    wanted: set[int],
    output: tuple[Grid, int],
) -> Iterator[Sublayer]:
    """Those among `calls` with a weight that is `wanted`, which is then taken out of that set.

    `output` is the grid and the width of the h that they lead to.
    """
    places, (grid, width) = {call: n for n, call in enumerate(calls)}, output
    for writer, behind in writers.items():
        last, name = writer.calls[-1], _name(writer)
        found = [
            (own, *x) for own in (*behind, writer) for x in own.layers if x[1].weight in wanted
        ]
        if last not in places or name is None or writer.result is None or not found:
            continue
        layers = list({layer.weight: layer for _, _, layer in found}.values())
        wanted -= {layer.weight for layer in layers}
        join = wiring.next_sum(writer.result)
        joins = last in wiring.feeding([join]) and wiring.is_differentiable(
            [join], [*_others(wiring, join, last)]
        )
        yield Sublayer(
            layers[-1].weight,
            name,
            layers,
            writer.result.size[1],
            inputs=max(x.inputs for x in writer.calls) if found[0][0] is not writer else 0,
            joins=joins,
            by_token=last.grid == grid and grid[1] > 1,
            cost=1 - places[last] / len(calls),
            width=width,
            blocks_before=found[0][1].blocks_before,
        )


def _others(wiring: Wiring, join: object, write: Call) -> list[object]:
    """The operands of `join` that `write` has no part in: the stream."""
    operands = [node for node, _ in join.next_functions]  # type: ignore[attr-defined]
    return [node for node in operands if write not in wiring.feeding([node])]


def lookups_of(
    calls: Sequence[Call], wiring: Wiring, params: Params, output: tuple[Grid, int]
) -> Iterator[Sublayer]:
    """An embedding writes to the stream too. It trains if only some of its rows are parameters."""
    (grid, width), seen = output, set[int]()
    for call in calls:
        leaves = leaves_of(wiring.reach(call.sources)) if call.is_lookup else ()
        if rows := [i for i, param in params.items() if id(param) in leaves and i not in seen]:
            seen.update(rows)
            by_token = call.grid == grid and grid[1] > 1
            yield Sublayer(rows[0], rows[0], [], call.outputs, 0, rows, False, by_token, 1.0, width)
