"""Find the sublayers: each writer, and the layers that feed nothing else."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from .._directions.batch import Params
from .._oracle.layout import Grid
from .._oracle.structure import Sublayer
from .modules import LinearModule
from .wiring import Call, Wiring, leaves_of

Modules = dict[Call, LinearModule]
Writers = dict[LinearModule, list[LinearModule]]


def writers_of(wiring: Wiring, modules: Modules, head: Iterable[Call]) -> Writers:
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

    writers: Writers = {}
    for module in reversed(dict.fromkeys(modules.values())):
        if None in readers[module] or not module.is_linear:
            continue
        only, *others = readers[module] or {None}
        if only and only in writers and not others and _can_carry(wiring, only):
            writers[only].insert(0, module)
        else:
            writers[module] = []
    return dict(reversed(writers.items()))


def _can_carry(wiring: Wiring, writer: LinearModule) -> bool:
    """Whether an arm can go through the writer, and on to the layers that feed it."""
    return (
        writer.has_base and _name(writer) is not None and wiring.is_differentiable(writer.sources)
    )


def _name(module: LinearModule) -> str | int | None:
    """What a later pass knows it by."""
    if module.frame is not None:
        return module.frame.name
    return module.layers[-1][1].weight if module.layers else None


class Target(NamedTuple):
    """The output h that some layers lead to."""

    grid: Grid
    width: int
    pooled: bool  # whether the head reads one row of each example

    def sublayer(self, write: Call, *, joins: bool, **fields: Any) -> Sublayer:
        pooled = self.pooled and not joins
        by_token = write.grid == self.grid and self.grid[1] > 1 and not pooled
        by_token &= write.placeholder is None
        fields |= {"pooled": pooled, "placeholder": write.placeholder, "width": self.width}
        return Sublayer(joins=joins, by_token=by_token, **fields)


def sublayers_of(
    wiring: Wiring, writers: Writers, calls: Sequence[Call], wanted: set[int], target: Target
) -> Iterator[Sublayer]:
    """Those among `calls` with a weight that is `wanted`, which is then taken out of that set."""
    places = {call: number for number, call in enumerate(calls)}
    streams: dict[Call, int] = {}  # by the write of each sublayer that joins one
    for writer, behind in writers.items():
        write, name = writer.calls[-1], _name(writer)
        inner, at_writer = (
            [(call, layer) for x in part for call, layer in x.layers if layer.weight in wanted]
            for part in (behind, [writer])
        )
        if write in places and name is not None and writer.result and (found := inner + at_writer):
            layers = list({layer.weight: layer for _, layer in found}.values())
            wanted -= {layer.weight for layer in layers}
            key, total = layers[-1].weight, wiring.next_sum(writer.result)
            if joins := _joins(wiring, write, total):
                earlier = (streams[call] for call in wiring.feeding([total]) if call in streams)
                streams[write] = next(earlier, key)
            yield target.sublayer(
                write,
                key=key,
                writer=name,
                layers=layers,
                outputs=writer.result.size[1],
                inputs=max(call.inputs for call in writer.calls) if inner else 0,
                writer_trains=any(layer.down is None for _, layer in at_writer),
                joins=joins,
                stream=streams.get(write),
                cost=1 - places[write] / len(calls),
                blocks_before=found[0][0].blocks_before,
            )


def _joins(wiring: Wiring, write: Call, total: Any) -> bool:
    """Whether `write` is a term of that sum, by a route that autograd can run back along."""
    terms = [node for node, _ in total.next_functions] if total else []
    written = [node for node in terms if write in wiring.feeding([node])]
    return bool(written) and wiring.is_differentiable(written)


def lookups_of(
    wiring: Wiring, calls: Sequence[Call], params: Params, target: Target
) -> Iterator[Sublayer]:
    """An embedding writes to the stream too. It trains if only some of its rows are parameters."""
    for call in calls:
        leaves = leaves_of(wiring.ancestors(call.sources)) if call.is_lookup else ()
        if rows := [index for index, param in params.items() if id(param) in leaves]:
            fields = {"key": rows[0], "writer": rows[0], "layers": [], "rows": rows}
            yield target.sublayer(call, joins=False, outputs=call.outputs, cost=1.0, **fields)
