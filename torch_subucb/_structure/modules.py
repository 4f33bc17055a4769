"""Group the calls that make one linear module: a base layer and its adapters."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from .._oracle.names import Frame
from .._oracle.structure import Layer
from .wiring import Call, Result, Wiring, in_order


@dataclass(eq=False)
class LinearModule:
    """One use of it. A layer that is not linear, such as a convolution, stands alone in one."""

    calls: list[Call]
    layers: list[tuple[Call, Layer]]  # that train. An adapter is one layer, at its second call.
    sources: list[Any]  # the graph's nodes for its inputs
    frame: Frame | None  # None if it is no module of its own, as `x @ W.T` is not
    result: Result | None
    has_base: bool

    @property
    def is_linear(self) -> bool:
        return all(call.output is not None and not call.output.fused for call in self.calls)


def linear_modules(wiring: Wiring, calls: set[Call]) -> dict[Call, LinearModule]:
    """The one that each of `calls` belongs to, in the order they ran."""
    inside = defaultdict[Frame, list[Call]](list)
    for call in in_order(calls):
        for frame in call.frames:
            inside[frame].append(call)
    downs = {call: down for call in calls if (down := wiring.down_of(call))}
    firsts = set(downs.values())

    def is_one_layer(frame: Frame) -> bool:
        """Whether the module ran one base layer at most, and adapters of its shape."""
        calls, result = [x for x in inside[frame] if x not in firsts], wiring.results.get(frame)
        bases = {call.weight for call in calls if call not in downs}
        fits = all(result and call.output and call.outputs == result.size[1] for call in calls)
        return fits and len(bases) < 2

    def module_of(members: list[Call]) -> LinearModule:
        shared = [x for x in members[0].frames if all(x in call.frames for call in members)]
        frame = shared[-1] if shared and is_one_layer(shared[-1]) else None
        members = inside[frame] if frame else members
        sources = [node for call in members if call not in downs for node in call.sources]
        has_base = any(call not in downs and call not in firsts for call in members)
        result = wiring.results.get(frame or members[-1])
        layers = [
            (x, _layer(wiring, x, downs.get(x), result if frame and has_base else None))
            for x in members
            if x.layer and x not in firsts
        ]
        return LinearModule(members, layers, sources, frame, result, has_base)

    found: dict[Call, LinearModule] = {}
    for group in [[downs[up], up] for up in in_order(downs)] + [[call] for call in in_order(calls)]:
        if group[-1] not in found:
            found |= dict.fromkeys((module := module_of(group)).calls, module)
    return {call: found[call] for call in in_order(calls)}


def _layer(wiring: Wiring, call: Call, down: Call | None, whole: Result | None) -> Layer:
    """`whole` is the result of a module that holds both the adapter and its base, if one does."""
    assert call.layer is not None
    if down is None or down.layer is None:
        return call.layer
    own = wiring.results[call]
    # DoRA's factors lie in a module of their own, inside the linear layer that they belong to.
    linear = next((x for x in call.frames if hasattr(x.module, "in_features")), None)
    if linear is not None and linear in down.frames:
        whole = wiring.results.get(linear, whole)
    if whole is not None:
        joins = wiring.sums_between(own, whole)
    else:
        joins = int(call in wiring.feeding([wiring.next_sum(own)]))
    layer = replace(call.layer, inputs=down.inputs, bias=None, joins=joins)
    return replace(layer, down=down.layer.weight, down_transposed=down.transposed)
