"""How one pass wired its layers together.

Autograd's graph shows what feeds what. It is given no activations, and is read but never run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._oracle.duals import Args, tensors_in
from .._oracle.kernels.examine import Verdict
from .._oracle.layout import Grid, row_hashes
from .._oracle.linear import is_join
from .._oracle.structure import Layer, Output

MOST_GROUPS = 4  # of attention heads; each takes a copy of the value layer's inputs


@dataclass(eq=False)
class Call:
    """One use of a layer. Only a linear one has an `output`, and only a trainable one a `layer`."""

    sources: list[Any]  # the graph's nodes for its inputs
    modules: Sequence[nn.Module] = ()  # that were running
    output: Output | None = None  # what it would be, were it the output layer
    layer: Layer | None = None
    grid: Grid = (0, 0)
    inputs: int = 0
    outputs: int = 0
    output_grid: Grid = (0, 0)  # where its input comes from, were it the output layer
    transposed: bool = False
    bias: int | None = None
    block: int = 0  # attention operators before it
    scores: bool = False  # whether it makes queries or keys
    number: int = 0
    verdict: Verdict | None = None  # if it is a kernel


def nodes_of(values: Any) -> list[Any]:
    return [x.grad_fn for x in tensors_in(values)]


def in_order(calls: Iterable[Call]) -> list[Call]:
    return sorted(calls, key=lambda call: call.number)


@dataclass
class Wiring:
    calls: dict[Any, Call] = field(default_factory=dict)  # by the node of the result
    forward_only: dict[Any, Verdict] = field(default_factory=dict)  # likewise, if it is no layer
    blocks: int = 0
    _last: Call | None = None
    _latest: dict[int, Tensor | None] = field(default_factory=dict)  # activations, by their width

    def add(self, result: Any, call: Call) -> None:
        call.block, call.number, self._last = self.blocks, len(self.calls), call
        if nodes := list(filter(None, nodes_of([result]))):
            self.calls.setdefault(nodes[0], call)
        if call.layer and call.outputs > call.inputs:
            self._latest[call.outputs] = None

    def see(self, func: Callable[..., Any], args: Args, result: Any) -> None:
        last = self._last
        if last and last.output and is_join(func, args, last.grid[0] * last.grid[1] * last.outputs):
            last.output.joins += 1
        if type(result) is Tensor and result.ndim in (2, 3) and result.shape[-1] in self._latest:
            self._latest[result.shape[-1]] = result.detach()

    def see_scores(self, operands: Iterable[Tensor]) -> None:
        self.blocks += 1
        for call in self.feeding(nodes_of(operands)):
            call.scores = True

    def see_values(self, value: Tensor, queries: int) -> None:
        for call in self.feeding([value.grad_fn]) if value.ndim == 4 else ():
            layer, fits = call.layer, call.grid[0] == len(value) and call.grid[1] <= value.shape[2]
            if layer is None or not fits:
                continue
            if call.scores and (rows := self._value_rows(call, value)) is not None:
                call.scores, layer.rows, layer.outputs = False, rows, len(rows)
            heads, spare = divmod(layer.outputs, value.shape[-1])
            if not (call.scores or spare or value.shape[1] % heads):
                layer.groups = next(n for n in range(MOST_GROUPS, 0, -1) if heads % n == 0)
                call.grid = len(value), queries  # where it acts, though it may read an encoder
        self._latest = {}

    def _value_rows(self, call: Call, value: Tensor) -> Tensor | None:
        """Which outputs of a fused layer become the values, whatever its layout."""
        fused = self._latest.get(call.outputs)
        if fused is None or fused.shape[:-1].numel() != call.grid[0] * call.grid[1]:
            return None
        channels = value[:, :, -call.grid[1] :].permute(1, 3, 0, 2).flatten(0, 1).flatten(1)
        known, order = row_hashes(fused.flatten(0, -2).T).sort(stable=True)
        wanted = row_hashes(channels)
        found = torch.searchsorted(known, wanted).clamp_max(len(known) - 1)
        rows = torch.tensor(list(dict.fromkeys(order[found].tolist())), device="cpu")
        whole = len(rows) % value.shape[-1] == 0 and len(rows) < call.outputs
        return rows if whole and torch.equal(known[found], wanted) else None

    def reach(self, nodes: Iterable[Any], stops: Iterable[Any] = ()) -> set[Any]:
        """The nodes that lead to `nodes` with no layer, and none of `stops`, between."""
        seen, pending, stops = set(), list(nodes), set(stops)
        while pending:
            node = pending.pop()
            if node is not None and node not in seen:
                seen.add(node)
                if node not in self.calls and node not in stops:
                    pending.extend(parent for parent, _ in node.next_functions)
        return seen

    def feeding(self, nodes: Iterable[Any], stops: Iterable[Any] = ()) -> list[Call]:
        """The calls that reach `nodes` with no other layer between, in the order they ran."""
        return in_order(self.calls[node] for node in self.reach(nodes, stops) if node in self.calls)

    def before(self, calls: Iterable[Call]) -> set[Call]:
        found: set[Call] = set()
        while calls:
            sources = self.feeding(node for call in calls for node in call.sources)
            calls = [call for call in sources if call not in found]
            found.update(calls)
        return found

    def down_of(self, call: Call) -> Call | None:
        """The first factor of the adapter, if `call` is its second."""
        down = self.calls.get(call.sources[0]) if call.sources else None
        if down and down.layer and call.layer and down.outputs < min(down.inputs, call.outputs):
            return down if down.layer.bias is None else None
        return None

    def targets(self, loss: Tensor) -> list[Verdict]:
        """Modules that were taken for kernels, but only make a target for another layer's output.

        What such a module detaches or exports is meant to be a constant.
        """
        modules = {node: verdict for node, verdict in self.forward_only.items() if verdict.losses}
        nearest = self.feeding([loss.grad_fn], modules)
        found = [modules[node] for node in self.reach([loss.grad_fn]) if node in modules]
        for call in nearest:
            stops = call.verdict is not None and call.verdict.losses == {"detaches"}
            if stops and call.verdict and call.output and not call.output.joins:
                found.append(call.verdict)
        others = [call for call in nearest if not any(call.verdict is own for own in found)]
        return found if others else []
