"""Turn one traced call of the closure into its `Structure`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from torch import nn

from .._constants import STEP
from .._directions.pieces import DENSE_LIMIT
from .graph import Graph, Unit, is_product, leaves_of
from .hooks import Site
from .linear import Linear
from .options import Options, selected
from .replay import Replay
from .streams import Streams
from .structure import Layer, Structure, Sublayer
from .trace import Call, Node, Trace

_ROWS = 256  # that a whole weight's step is counted at, so that no batch decides what trains
_BARE = (
    "`{}` is multiplied outside any linear module, so the default step does not train it. Put it "
    'in an `nn.Linear`, or pass rule="shared".'
)
_UNMATCHED = "its rows cannot be matched with the examples"


def survey(replay: Replay, moving: Collection[int], options: Options) -> Structure:
    """Look at the closure. Of its parameters, those in `moving` may train."""
    replay.look(grad=True)
    return _Survey(replay, moving, options).structure


class _Survey:
    def __init__(self, replay: Replay, moving: Collection[int], options: Options) -> None:
        self.model, self.params, self.options = replay.model, replay.params, options
        self.notes, self.trace = replay.notes, Trace(replay)
        self.graph = graph = Graph(self.trace, self.model)
        self.streams = Streams(graph, self.model, outside_blocks=options.reverse == "head")
        self.structure = found = Structure(options.reverse, course=self.trace.course)
        found.has_reentrant = self.trace.has_reentrant
        read = leaves_of(graph.whole).union(*map(self._ids, graph.units.values()))
        found.used = [index for index, param in self.params.items() if id(param) in read]
        found.reasons = dict.fromkeys(self.params, "it has no part in the loss")
        found.reasons |= dict.fromkeys(found.used, "it is in no linear layer")
        self.indices = {id(self.params[index]): index for index in found.used if index in moving}
        self.read_directly = set[int]()  # by the head or the loss, outside linear modules
        if graph.units:
            self._find_outputs()
            self._find_head()
            self._keep_affordable([x for site in found.outputs for x in self._sublayers(site)])
            self._find_quiet_blocks()
        if not (found.sublayers or options.layers):
            body = (index for x, index in self.indices.items() if x not in self.read_directly)
            found.others = sorted(set(body) - found.members)
        elif graph.units and options.layers is None:
            self._note_bare_layers()

    def _ids(self, unit: Unit) -> set[int]:
        return {id(param) for call in unit.bases for param in call.module.parameters()}

    def _layers(self, unit: Unit) -> Iterator[Layer]:
        """Yield the layers of a unit that train."""
        index, linear = self.indices.get, self.model.linear
        for down, up in [*((None, base) for base in unit.bases), *unit.adapters]:
            own = linear[up.module]
            if own.has_matrix and (weight := index(id(up.module.weight))) is not None:
                layer = Layer(unit.call.module, own, weight, scale=self.graph.scale(up, unit))
                if down is None:
                    layer.bias = index(id(up.module.bias))
                elif (down_weight := index(id(down.module.weight))) is not None:
                    layer.down, layer.down_weight = linear[down.module], down_weight
                yield layer

    def _find_outputs(self) -> None:
        graph, units = self.graph, self.graph.units.values()
        if self.options.output is None:
            ends = self.streams.ends()
        else:
            chosen = selected(self.options.output, units, self.model, "output")
            if any(map(graph.is_residual, graph.descendants(unit.node for unit in chosen))):
                raise ValueError("Only linear layers may follow the one that output names.")
            ends = [unit.source for unit in chosen if unit.source is not None]
        earlier = graph.ancestors(parent for node in ends for parent in graph.parents[node])
        self.sites = self.streams.sites(node for node in ends if node not in earlier)
        self.ends = {site: self._nodes_at(site) for site in self.sites}
        self.body = graph.ancestors(node for nodes in self.ends.values() for node in nodes)
        self.structure.outputs = list(self.sites)

    def _nodes_at(self, site: Site) -> list[Node]:
        calls = [x for x in self.trace.calls if x.module is site.module and x.has_grad]
        nodes = [x.result if site.is_result else x.source for x in calls]
        return [node for node in nodes[site.every - 1 :: site.every] if node in self.graph.parents]

    def _find_head(self) -> None:
        """All that follows h is the head. Its gradients are exact."""
        graph, found = self.graph, self.structure
        self.head = graph.parents.keys() - self.body
        self.head_units = [unit for node, unit in graph.units.items() if node in self.head]
        last = graph.feeding([graph.top])[0]
        layers = {
            layer.weight: replace(layer, is_output=unit in last)
            for unit in self.head_units
            for layer in self._layers(unit)
        }
        bare = self._multiplied(self.head)
        for index, product in bare.items():
            if index not in layers and (features := self._features(index, product)) is not None:
                layers[index] = Layer(features.module, None, index, is_output=True)
        found.heads, found.rows = list(layers.values()), [i for i in bare if i not in layers]
        results = (Site(unit.call.module) for unit in last if unit in self.head_units)
        found.results = list(dict.fromkeys(results)) or found.outputs
        modules = [unit.call.module for unit in self.head_units]
        modules = modules or [site.module for site in found.outputs]  # a fused loss runs the head
        found.output_names = list(map(self.model.name, modules))
        read = {parent for node in self.head for parent in graph.parents[node]}
        self.read_directly = leaves_of(read)
        ends = {node for nodes in self.ends.values() for node in nodes}
        found.bypassed = bool(graph.ancestors(read & self.body - ends) & graph.units.keys())

    def _multiplied(self, nodes: Collection[Node]) -> dict[int, Node]:
        """Return the matrices that a product among `nodes` takes as bare tensors, with its node."""
        graph, found = self.graph, dict[int, Node]()
        data = graph.descendants(graph.units)
        for node in sorted(nodes - graph.units.keys(), key=graph.order.__getitem__):
            if is_product(node):
                weights = graph.ancestors(x for x in graph.parents[node] if x not in data)
                indices = (self.indices[x] for x in leaves_of(weights) if x in self.indices)
                found |= {i: node for i in sorted(indices) if self.params[i].ndim == 2}
        return found

    def _features(self, index: int, product: Node) -> Call | None:
        """Return the call that gives an output layer its input, where a fused loss runs it."""
        weight = self.params[index]
        if not any(x.has_matrix and x.module.weight is weight for x in self.model.linear.values()):
            return None
        earlier = self.graph.ancestors([product], self.body)
        calls = (x for x in self.trace.calls if x.result in earlier)
        fitting = [call for call in calls if call.shape[-1] == weight.shape[1]]
        return max(fitting, key=lambda call: self.graph.order[call.result], default=None)

    def _sublayers(self, output: Site) -> Iterator[Sublayer]:
        """Yield the sublayers that lead to one h, the earliest first."""
        graph, call = self.graph, self.sites[output]
        shape = call.shape if output.is_result else call.source_shape
        body = graph.ancestors(self.ends[output])
        units = [unit for node, unit in graph.units.items() if node in body]
        stream = self.streams.stream(self.ends[output], output)
        self.structure.norms += dict.fromkeys(stream.norms)
        sums = [node for node in body if graph.is_residual(node)]
        foreign = graph.ancestors(node for node in sums if node not in stream.sums)
        wanted = self._wanted(units, stream.writes)
        for lookup in () if self.options.layers else self.trace.calls:
            leaves = leaves_of(graph.ancestors([lookup.result])) if lookup.is_lookup else set()
            rows = sorted(self.indices[x] for x in leaves if x in self.indices)
            if rows and lookup.result in body and self.options.reverse != "head":
                site, size = Site(lookup.module), lookup.shape[-1]
                yield Sublayer(lookup.module, site, output, [], size, shape[-1], rows=rows)
        ends = [*sums, *self.ends[output], *body.intersection(self.trace.opaque)]
        for writer, behind in self._writers(units, ends).items():
            layers = [layer for unit in (*behind, writer) for layer in wanted.get(unit, ())]
            end, joint = stream.writes.get(writer, (writer.call, None))
            is_routed = len(end.shape) == 2 and writer.node not in foreign and joint is None
            is_routed = is_routed and end.shape[0] not in (shape[0], math.prod(shape[:-1]))
            if is_routed and layers and self.options.reverse != "all":  # as an expert is
                self._leave_out(layers, _UNMATCHED)
                name = self.model.name(writer.call.module)
                self.notes.append(f"`{name}` and its like do not train: {_UNMATCHED}.")
                continue
            if layers:
                site, sizes = Site(end.module), (end.shape[-1], shape[-1])
                sublayer = Sublayer(writer.call.module, site, output, layers, *sizes, joint)
                sublayer.has_own_tokens = joint is None and writer.node in foreign
                sublayer.held_bytes = self._held_bytes(sublayer, writer, behind)
                yield sublayer

    def _wanted(self, units: list[Unit], writers: Collection[Unit]) -> dict[Unit, list[Layer]]:
        """Return the hidden layers that are to train, and note why the others do not."""
        heads = self.structure.members
        layers = {x: [own for own in self._layers(x) if own.weight not in heads] for x in units}
        layers = {unit: own for unit, own in layers.items() if own}
        if self.options.layers is not None:
            wanted = selected(self.options.layers, layers, self.model, "layers")
            reason = "it was not chosen"
        else:
            early = self.model.early_and_late([self.params[i] for i in self.structure.used])[0]
            wanted = [x for x in layers if id(self.params[layers[x][0].weight]) not in early]
            reason = "it is in an early block"
        for unit in layers.keys() - wanted:
            self._leave_out(layers[unit], reason)
        joining = [unit for unit in wanted if unit in writers]
        if self.options.reverse == "head" and self.options.layers is None and joining:
            for unit in set(wanted).difference(joining):
                self._leave_out(layers[unit], 'reverse="head" trains only the writers')
            wanted = joining
        return {unit: layers[unit] for unit in wanted}

    def _note_bare_layers(self) -> None:
        early = self.model.early_and_late([self.params[i] for i in self.structure.used])[0]
        for index in self._multiplied(self.body):
            param, readers = self.params[index], self.model.readers.get(index, ())
            if id(param) not in early and not any(isinstance(x, nn.Embedding) for x in readers):
                self.notes.append(_BARE.format(self.model.parameter_name(param, index)))
                return

    def _leave_out(self, layers: Iterable[Layer], reason: str) -> None:
        self.structure.reasons |= {index: reason for layer in layers for index in layer.members}

    def _writers(self, units: list[Unit], ends: list[Node]) -> dict[Unit, list[Unit]]:
        """Return each writer, with the units that feed nothing but it. All others are writers."""
        graph, readers = self.graph, defaultdict[Unit, set[Unit | None]](set)
        for unit in units:
            for source in graph.feeding([unit.source])[0]:
                readers[source].add(unit)
        terms = [
            x for end in ends for x in (graph.parents[end] if end not in graph.units else [end])
        ]
        for source in graph.feeding(terms)[0]:
            readers[source].add(None)
        writers: dict[Unit, list[Unit]] = {}
        for unit in reversed(units):
            reader, *others = readers[unit] or {None}
            if reader in writers and not others and self.options.reverse != "head":
                writers[reader].insert(0, unit)
            else:
                writers[unit] = []
        return dict(reversed(writers.items()))

    def _held_bytes(self, sublayer: Sublayer, writer: Unit, behind: list[Unit]) -> int:
        """Count F in 16 bits, the copies of kernels in 8, and the factors of whole weights."""
        reverse, linear = self.options.reverse, self.model.linear
        crossed = [*behind, writer] if reverse == "all" else [writer] if behind else []
        kernels = (linear[call.module] for unit in crossed for call in unit.bases)
        copies = sum(x.inputs * x.outputs for x in kernels if not x.has_matrix)
        whole = (x.up for x in sublayer.layers if x.up and x.down is None)
        factors = sum(min(_ROWS, x.inputs, x.outputs) * (x.inputs + x.outputs) for x in whole)
        return 2 * sublayer.width * sublayer.outputs * (reverse != "all") + copies + 4 * factors

    def _keep_affordable(self, sublayers: list[Sublayer]) -> None:
        """Keep the latest that fit in the budget. By default that is a byte for each weight."""
        found, options = self.structure, self.options
        weights = sum(x.inputs * x.outputs for x in self.model.linear.values())
        budget = options.memory or min(max(weights, STEP.least_memory), STEP.most_memory)
        free, kept = budget, list[Sublayer]()
        taken = set[int]()
        for sublayer in reversed(sublayers):
            sublayer.layers = [layer for layer in sublayer.layers if layer.weight not in taken]
            if taken.issuperset(sublayer.members):  # its modules ran again later
                continue
            taken.update(sublayer.members)
            free -= sublayer.held_bytes
            if free >= 0 or not kept or options.layers or sublayer.rows:
                kept.insert(0, sublayer)
            else:
                self._leave_out(sublayer.layers, "later blocks use up the `memory` budget")
        found.free_bytes = max(budget - sum(x.held_bytes for x in kept), 0)
        found.sublayers = _merged(kept) if options.reverse == "all" else kept
        ids = (x for x in self.read_directly if x in self.indices)
        found.direct = sorted(found.members.intersection(map(self.indices.get, ids)))

    def _find_quiet_blocks(self) -> None:
        found = self.structure
        hidden = {index for sublayer in found.sublayers for index in sublayer.members}
        moved, tied = (self._following(indices) for indices in (hidden, found.members - hidden))
        busy = {outer.module for unit in self.head_units for outer in unit.call.ancestry()}
        for site, call in self.sites.items():
            busy.update(outer.module for outer in call.ancestry()[site.is_result :])
        trained = {x.writer for x in found.sublayers} | {layer.module for layer in found.layers}
        follows = set[nn.Module]()
        for call in self.trace.calls:
            if call.result in self.head or (found.reverse == "all" and call.result in moved):
                busy.add(call.module)
            if call.module in trained and found.reverse != "head":
                busy.update(outer.module for outer in call.ancestry())
            if call.result in moved or call.module in trained:
                follows.update(outer.module for outer in call.ancestry())
        found.quiet = [block for block in self.model.ran if block not in busy]
        if self.options.skip_prefix:
            found.frozen = [block for block in found.quiet if block not in follows]
        found.is_tied = any(x.result in tied for x in self.trace.calls if x.module in found.frozen)
        in_head = {call.module for unit in self.head_units for call in unit.bases}
        resting = {inner for block in found.quiet for inner in block.modules()}
        found.crossed = [
            linear
            for module, linear in self.model.linear.items()
            if module not in resting and (linear.is_kernel or module in in_head or _is_slow(linear))
        ]
        found.course |= {*self.model.ran, *(layer.module for layer in found.layers)}

    def _following(self, indices: Collection[int]) -> set[Node]:
        """Return the nodes that depend on these parameters."""
        graph, ids = self.graph, {id(self.params[index]) for index in indices}
        units = graph.units.items()
        starts = [x for x, unit in units if ids & set(map(id, unit.call.module.parameters()))]
        return graph.descendants([*starts, *(x for x in graph.parents if leaves_of([x]) & ids)])


def _is_slow(linear: Linear) -> bool:
    """Return whether it pays to leave the rows with no gradient out of its backward."""
    is_large = min(linear.inputs, linear.outputs) ** 2 > DENSE_LIMIT
    return is_large and linear.has_matrix and linear.module.weight.is_cpu


def _merged(sublayers: list[Sublayer]) -> list[Sublayer]:
    """Return one sublayer for each h, whose write is that h."""
    merged: dict[Site, Sublayer] = {}
    for x in sublayers:
        whole = merged.setdefault(
            x.output, Sublayer(None, x.output, x.output, [], x.width, x.width)
        )
        whole.layers += x.layers
        whole.rows += x.rows
    return list(merged.values())
