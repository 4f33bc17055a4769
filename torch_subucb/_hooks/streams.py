"""Find the model's output h in a traced graph, and the writes that join its residual stream."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from .graph import Graph, Unit
from .hooks import Site
from .model import Model
from .trace import Call, Node


@dataclass
class Stream:
    """This is the residual stream that ends at one h."""

    writes: dict[Unit, tuple[Call, Site]] = field(default_factory=dict)  # its end, and its joint
    norms: list[nn.Module] = field(default_factory=list)
    sums: set[Node] = field(default_factory=set)


class Streams:
    """With `outside_blocks`, h is no earlier than a block's result, and writes pass no norm."""

    def __init__(self, graph: Graph, model: Model, *, outside_blocks: bool) -> None:
        self._graph, self._model, self._outside_blocks = graph, model, outside_blocks
        self._makers, self._takers = defaultdict(list), defaultdict(list)
        for call in graph.trace.calls:
            self._makers[call.result].append(call)
            self._takers[call.source].append(call)
        self._makers[None], self._takers[None] = [], []
        self._uses = Counter(map(_within_entry, graph.trace.calls))

    def ends(self) -> list[Node]:
        """Return the ends of the streams that the loss reads through two linear layers at most.

        Without those, h is the input of the last linear layers.
        """
        last, sums = self._graph.feeding([self._graph.top])
        units = last
        for _ in range(2):
            units, more = self._graph.feeding(unit.source for unit in units)
            sums += more
        found = [node for node in map(self._visible, sums) if node is not None]
        sources = [unit.source for unit in last]
        others = [x for x in self._graph.trace.calls if isinstance(x.module, nn.Linear)]
        others = [x for x in others if x.result in self._graph.parents]
        if others and others[-1].module not in self._model.linear:  # such as a cosine head
            sources = [call.source for call in others if call.module is others[-1].module]
        return found or [node for node in sources if node is not None]

    def _visible(self, node: Node) -> Node:
        """Return the first copy of a sum that a module takes or gives."""
        graph = self._graph
        while not (self._makers[node] or self._takers[node]):
            node = next((x for x in graph.children[node] if x in graph.trace.copies), None)
            if node is None:
                return None
        call = (self._makers[node] or self._takers[node])[-1]
        blocks = [x for x in call.ancestry() if x.module in self._model.blocks]
        is_inside = blocks and (self._makers[node] or call is not blocks[0])
        return blocks[0].result if is_inside and self._outside_blocks else node

    def sites(self, nodes: Iterable[Node]) -> dict[Site, Call]:
        """Return the sites at which these nodes are found, each with one of its calls.

        A module that is called for them alone is best.
        """
        nodes, found = list(dict.fromkeys(nodes)), dict[Site, Call]()
        made = Counter(_within_entry(call) for node in nodes for call in self._makers[node])
        taken = Counter(_within_entry(call) for node in nodes for call in self._takers[node])
        for node in nodes:
            options = {}
            for is_result, calls, counts in (
                (True, self._makers, made),
                (False, self._takers, taken),
            ):
                for call in calls[node][:: -1 if is_result else 1]:
                    every = self._uses[_within_entry(call)] // counts[_within_entry(call)]
                    options[Site(call.module, is_result, every)] = call
            best = min(options, key=lambda site: site.every)
            alike = [x for x in options if not x.is_result and x.every == best.every]
            found |= {site: options[site] for site in ([best] if best.is_result else alike)}
        return found

    def stream(self, ends: Iterable[Node], output: Site) -> Stream:
        """Follow sums, copies and the stream's own norms back from h, and collect their terms."""
        graph, stream, seen = self._graph, Stream(), set[Node]()
        pending: list[tuple[Node, Site, Call | None]] = [(node, output, None) for node in ends]
        while pending:
            node, joint, end = pending.pop()
            if node is None or node in seen:
                continue
            seen.add(node)
            maker = self._makers[node][0] if self._makers[node] else None
            if node in graph.units:
                if stream.sums:
                    stream.writes[graph.units[node]] = end or graph.units[node].call, joint
            elif node in graph.trace.sums:
                stream.sums.add(node)
                joint = self._joint(node, joint)
                pending += [(term, joint, None) for term in graph.trace.sums[node]]
            elif maker and self._is_leaf(maker) and self._joint(maker.source, None):
                if type(maker.module) is nn.LayerNorm and not self._outside_blocks:
                    stream.norms.append(maker.module)
                pending.append((maker.source, joint, None))
            elif maker and self._is_leaf(maker) and not self._outside_blocks:
                pending.append((maker.source, joint, end or maker))
            elif node in graph.trace.copies:
                pending.append((graph.trace.copies[node][0], self._joint(node, joint), end))
        return stream

    def _is_leaf(self, call: Call) -> bool:
        return call.source not in (None, call.result) and not list(call.module.children())

    def _joint(self, node: Node, later: Any) -> Any:
        """Return a site of this node if it is a sum, and otherwise the `later` site."""
        original = self._graph.original(node)
        if original in self._graph.trace.sums and original not in self._graph.units:
            if self._makers[node]:
                return Site(self._makers[node][0].module)
            if self._takers[node]:
                return Site(self._takers[node][0].module, is_result=False)
        return later


def _within_entry(call: Call) -> tuple[nn.Module, Call]:
    return call.module, call.ancestry()[-1]
