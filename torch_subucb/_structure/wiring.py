"""How one pass wired its layers together.

Autograd's graph shows what feeds what. It is given no activations, and is read but never run.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._oracle.duals import tensors_in
from .._oracle.findings import CallTraits
from .._oracle.layout import Grid
from .._oracle.names import Frame
from .._oracle.structure import Layer, Output


@dataclass(frozen=True)
class Result:
    """What a layer or a module returned, and when."""

    node: Any
    size: tuple[int, int]  # its elements, and its last dimension
    sums_before: int


@dataclass(eq=False)
class Call:
    """One use of a layer. Only a linear one has an `output`, and only a trainable one a `layer`."""

    sources: list[Any]  # the graph's nodes for its inputs
    frames: Sequence[Frame] = ()  # of the modules that were running
    owners: Sequence[Frame] = ()  # modules that hold its weight, and that were not called
    output: Output | None = None  # what it would be, were it the output layer
    layer: Layer | None = None
    weight: int | str = 0  # its id, or its module's name if it is unpacked for each call
    grid: Grid = (0, 0)
    inputs: int = 0
    outputs: int = 0
    output_grid: Grid = (0, 0)  # where its input comes from, were it the output layer
    transposed: bool = False
    bias: int | None = None
    is_lookup: bool = False  # in an embedding that is computed from parameters
    placeholder: int | None = None  # the token that its rows lead to and replace, if any
    blocks_before: int = 0
    number: int = 0
    last_join: Any = None  # the node of the last of `output.joins`
    traits: CallTraits | None = None  # if it is a kernel


def nodes_of(values: Any) -> list[Any]:
    return [x.grad_fn for x in tensors_in(values)]


def leaves_of(nodes: Iterable[Any]) -> set[int]:
    return {id(getattr(node, "variable", None)) for node in nodes}


def in_order(calls: Iterable[Call]) -> list[Call]:
    return sorted(calls, key=lambda call: call.number)


@dataclass
class Wiring:
    calls: dict[Any, Call] = field(default_factory=dict)  # by the node of the result
    forward_only: dict[Any, CallTraits] = field(default_factory=dict)  # likewise, if it is no layer
    results: dict[Call | Frame, Result] = field(default_factory=dict)
    _sums: list[Result] = field(default_factory=list)  # of two tensors of one size
    _last: Call | None = None

    def add(self, result: Any, call: Call) -> None:
        call.number, self._last = len(self.calls), call
        if nodes := list(filter(None, nodes_of([result]))):
            self.calls.setdefault(nodes[0], call)
            self.see_result(call, result)

    def see_result(self, owner: Call | Frame, result: Any) -> None:
        if isinstance(result, Tensor) and result.ndim:
            self.results[owner] = self._result(result)

    def see_sum(self, result: Tensor) -> None:
        self._sums.append(self._result(result))
        last = self._last
        if last and last.output and result.numel() == last.grid[0] * last.grid[1] * last.outputs:
            last.output.joins, last.last_join = last.output.joins + 1, result.grad_fn

    def see_placement(self, features: Tensor, token: int) -> None:
        """They take the place of a token, as a picture's do in a vision-language model."""
        nearest = self.feeding([features.grad_fn])
        for call in self.before(nearest).union(nearest):
            call.placeholder = token

    def _result(self, x: Tensor) -> Result:
        return Result(x.grad_fn, (x.numel(), x.shape[-1]), len(self._sums))

    def next_sum(self, result: Result) -> Any:
        """The node of the first sum of its size that followed `result`."""
        return next(
            (x.node for x in self._sums[result.sums_before :] if x.size == result.size), None
        )

    def sums_between(self, first: Result, last: Result) -> int:
        """Return how many sums of the size of `first` followed it, up to `last`."""
        sums = self._sums[first.sums_before : last.sums_before]
        return sum(x.size[0] == first.size[0] for x in sums)

    def ancestors(self, nodes: Iterable[Any], stops: Iterable[Any] = ()) -> set[Any]:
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
        return in_order(
            self.calls[node] for node in self.ancestors(nodes, stops) if node in self.calls
        )

    def is_differentiable(self, nodes: Iterable[Any], stops: Iterable[Any] = ()) -> bool:
        """Whether autograd could run from `nodes` back to the layers that feed them."""
        return self.ancestors(nodes, stops).isdisjoint(self.forward_only)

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

    def targets(self, loss: Tensor) -> list[CallTraits]:
        """Modules that were taken for kernels, but only make a target for another layer's output.

        What such a module detaches or exports is meant to be a constant.
        """
        modules = {node: traits for node, traits in self.forward_only.items() if traits.drops}
        nearest = self.feeding([loss.grad_fn], modules)
        found = [modules[node] for node in self.ancestors([loss.grad_fn]) if node in modules]
        for call in nearest:
            stops = call.traits is not None and call.traits.drops == {"detaches"}
            if stops and call.traits and call.output and not call.output.joins:
                found.append(call.traits)
        others = [call for call in nearest if not any(call.traits is traits for traits in found)]
        return found if others else []
