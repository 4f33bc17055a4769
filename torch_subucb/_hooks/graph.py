"""Draw each linear module and its adapters together into one node of the traced graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cache
from graphlib import TopologicalSorter

from torch import nn
from torch.autograd.function import BackwardCFunction

from .model import Model
from .trace import Call, Node, Trace, parents_of, walk


@dataclass(eq=False)
class Unit:
    """This is one call of a linear layer.

    Its adapters are part of it, if one module holds them all.
    """

    call: Call
    source: Node
    bases: list[Call] = field(default_factory=list)
    adapters: list[tuple[Call, Call]] = field(default_factory=list)  # the calls of A and of B

    @property
    def node(self) -> Node:
        return self.call.result


def is_product(node: Node) -> bool:
    """Return whether it may multiply by a matrix. A custom function may do anything."""
    names = "Mm", "Addmm", "Bmm", "GroupedMm", "Convolution"
    return isinstance(node, BackwardCFunction) or node.name().startswith(names)


def leaves_of(nodes: Iterable[Node]) -> set[int]:
    """Return the ids of the tensors that these nodes stand for, where they are leaves."""
    return {id(node.variable) for node in nodes if hasattr(node, "variable")}


class Graph:
    def __init__(self, trace: Trace, model: Model) -> None:
        self.trace, self.top = trace, trace.loss.grad_fn
        self.whole = walk([self.top], parents_of)
        self.units = _units(trace, model, self.whole)
        self.parents = {node: self._parents(node) for node in walk([self.top], self._parents)}
        self.units = {node: unit for node, unit in self.units.items() if node in self.parents}
        self.children = defaultdict[Node, list[Node]](list)
        for node, parents in self.parents.items():
            for parent in parents:
                self.children[parent].append(node)
        order = TopologicalSorter(self.parents).static_order()
        self.order = {node: number for number, node in enumerate(order)}
        self.is_residual = cache(self._is_residual)

    def _parents(self, node: Node) -> list[Node]:
        if node not in self.units:
            return parents_of(node)
        source = self.units[node].source
        return [] if source is None else [source]

    def ancestors(self, nodes: Iterable[Node], stops: Collection[Node] = ()) -> set[Node]:
        """Return `nodes` and what leads to them, as far as `stops`."""
        return walk(nodes, lambda node: () if node in stops else self.parents.get(node, ()))

    def descendants(self, nodes: Iterable[Node]) -> set[Node]:
        return walk(nodes, self.children.__getitem__)

    def original(self, node: Node) -> Node:
        """Return the node of which this one is only a copy, a view or a multiple."""
        while node in self.trace.copies and node not in self.units:
            node = self.trace.copies[node][0]
        return node

    def _is_residual(self, node: Node) -> bool:
        """Return whether it is a sum of a tensor and of what a layer has made of that tensor."""
        if node in self.units:
            return False
        terms = [self.original(term) for term in self.trace.sums.get(node, [None])]
        if None in terms:
            return False
        first, last = sorted(terms, key=self.order.__getitem__)
        least = self.order[first]
        between = walk([last], lambda x: self.parents[x] if self.order[x] > least else ())
        layers = (x for x in between if self.order[x] > least)
        return first in between and any(x in self.units or is_product(x) for x in layers)

    def feeding(self, nodes: Iterable[Node]) -> tuple[list[Unit], list[Node]]:
        """Return the nearest units and residual sums that lead to `nodes`, in order."""

        def is_stop(node: Node) -> bool:
            return node in self.units or self.is_residual(node)

        found = filter(is_stop, walk(nodes, lambda x: () if is_stop(x) else self.parents[x]))
        stops = sorted(found, key=self.order.__getitem__)
        units = [self.units[node] for node in stops if node in self.units]
        return units, [node for node in stops if node not in self.units]

    def scale(self, up: Call, unit: Unit) -> float:
        """Return the number by which an adapter's result is multiplied within its unit."""
        scales: dict[Node, float] = {unit.node: 1.0}
        pending = [unit.node]
        while pending and up.result not in scales:
            node = pending.pop()
            for parent in parents_of(node) if node is not unit.source else ():
                if parent not in scales:
                    scales[parent] = scales[node] * self.trace.copies.get(node, (None, 1.0))[1]
                    pending.append(parent)
        return scales.get(up.result, 1.0)


def _units(trace: Trace, model: Model, live: set[Node]) -> dict[Node, Unit]:
    """Return the units that the loss depends on, in the order they ran."""
    calls = [x for x in trace.calls if x.module in model.linear and x.source_shape]
    by_result = {call.result: call for call in calls if call.result in live}
    downs: dict[Call, Call] = {}
    for up in by_result.values():
        down = by_result.get(up.source)
        if down is None or not all(isinstance(x.module, nn.Linear) for x in (down, up)):
            continue
        if down.module.bias is None and down.shape[-1] < min(down.source_shape[-1], up.shape[-1]):
            downs[up] = down
    bases = defaultdict[Call, list[Call]](list)
    for call in by_result.values():
        if call not in downs and call not in downs.values():
            for outer in call.ancestry():
                bases[outer].append(call)
    units = {call: Unit(call, call.source, own) for call, own in bases.items() if own == [call]}
    for up, down in downs.items():
        holders = (x for x in up.ancestry()[1:] if x in bases or hasattr(x.module, "in_features"))
        holder = next(holders, up)
        inner = bases.get(holder, [])
        is_alike = (holder.source_shape, holder.shape) == (down.source_shape, up.shape)
        if is_alike and len(inner) < 2 and all(base.shape == up.shape for base in inner):
            units.setdefault(holder, Unit(holder, holder.source, inner)).adapters.append((down, up))
        else:
            units[up] = Unit(up, down.source, adapters=[(down, up)])
    return {call.result: units[call] for call in trace.calls if call in units}
