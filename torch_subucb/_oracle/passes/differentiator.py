"""The pass that carries tangents through a closure, inside `torch.func.jvp`.

Tangents are taken off at the model's output h. From there autograd gives c = ∂L/∂h, through the
output layer and the loss alone, and a direction's slope is c·ḣ.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import debug_unwrap

from ..._directions.streams import working_dtype
from ..._private import outside_transforms, tree_map_only, without_transforms
from ..duals import Args, Kwargs, has_graph, join, plain, plus, split, tensors_in, without_graph
from ..errors import ForwardModeError
from ..findings import CallTraits
from ..kernels.differences import narrowest_width, tangents_by_difference
from ..kernels.opaque import Opaque
from ..layout import Layout
from ..linear import Linear, OutputFinder
from ..operators import LOSSES, named
from ..replay.constants import is_marked
from ..structure import Output
from .base import BlockCall, Pass, Scene, Stage
from .loss_head import LossHead
from .observer import Observer
from .records import HeadUse, Observations, Turn
from .tangents import Tangents

_REDUCTIONS = {*LOSSES, *named("sum mean")}


@dataclass
class _Cut:
    """A tangent that was taken off, and the number of its primal in the loss head."""

    target: int
    tangent: Tensor
    leaf: int = 0  # the primal's id, if it is an input of a function
    name: str = ""
    traits: CallTraits | None = None


class Differentiator(Pass):
    """Gives parameters their tangents at each use, so none outlives its operator.

    Tangents stop short of `outputs`. `watch` names the weights whose input statistics are wanted.
    An `observer` adds directions of its own, and takes the tangents of h.
    """

    stage, follows = Stage.DIFFERENTIATING, True

    def __init__(
        self,
        scene: Scene,
        tangents: Tangents,
        outputs: Sequence[Output],
        watch: Collection[int] = (),
        observer: Observer | None = None,
    ) -> None:
        super().__init__(scene)
        self._tangents, self._watch, self.observer = tangents, watch, observer
        self._finder, self.layout = OutputFinder(outputs), observer.layout if observer else Layout()
        self.seen, self.head = Observations(), LossHead()
        self.live = False  # whether any tangent exists yet
        self.overran = False  # whether a layer read the result of what was taken for the last
        self.heads: list[HeadUse] = []
        self.direct: dict[int, tuple[Tensor, int]] = {}  # parameters as leaves of the loss head
        self.course: list[Turn] = []
        self._cuts: list[_Cut] = []
        self._layers = 0  # that have run

    @property
    def wants_gradients(self) -> bool:
        """An observer's pass with no directions gives c for all of them."""
        return bool(self._cuts or (self.head.leaves and not (self.observer and self.observer.late)))

    def block(self, call: BlockCall) -> Any:
        if self.observer is None:
            return call.watched()
        if not self.stopped and call.args and type(call.args[0]) is Tensor:
            with self.paused():
                self.observer.see_input(call.args[0])
        moved = not self.observer.members.isdisjoint(self.touched)
        result = self.from_prefix(call, moved if self.observer.is_early() else None)
        return call.watched() if result is NotImplemented else result

    def _dual(self, primal: Tensor, tangent: Tensor | None) -> Tensor:
        if tangent is not None:
            self.live, self.stage = True, Stage.TANGENTS
        return join(primal, tangent)

    def parameter(self, index: int) -> Tensor:
        direct = self.observer is not None and index in self.observer.structure.direct
        value = self._leaf(index) if direct else self.params[index].detach()
        return self._dual(value.view_as(value) if direct else value, self._tangents.whole(index))

    def _leaf(self, index: int) -> Tensor:
        if index not in self.direct:
            self.direct[index], self.stage = self.head.open(self.params[index]), Stage.TANGENTS
        return self.direct[index][0]

    def attached(self, tensor: Tensor) -> Tensor:
        leaves, anchors = self.leaves(tensor), self.observer.anchors if self.observer else {}
        ours = any(leaf in self.head.leaves or leaf in anchors for leaf in leaves)
        return tensor if ours else tensor.detach()

    def _in_head(self, x: Tensor) -> bool:
        """Its graph may be a sublayer's instead."""
        return has_graph(x) and not self.head.leaves.isdisjoint(self.leaves(x))

    def embedding(self, ids: Tensor, weight: Tensor, padding: int | None) -> Tensor:
        index = self.position(weight)
        assert index is not None
        tangent = self._tangents.rows(index, ids)
        if tangent is not None and padding is not None:  # as in backprop, that row has no gradient
            tangent = tangent * (ids != padding % len(weight))[..., None]
        return self._dual(F.embedding(ids, weight.detach()), tangent)

    def linear(self, layer: Linear) -> Tensor:
        self._layers += 1
        layer.x = self.swap(layer.x)
        index, bias = self.position(layer.weight), self.position(layer.bias)
        output = self._find_output(layer, index)
        layer.weight = self.swap(layer.weight) if index is None else layer.weight.detach()
        layer.bias = self.swap(layer.bias) if bias is None else self.params[bias].detach()
        if output is not None and not output.joins:
            return self._output_layer(layer, output, index, bias)
        if self.head.leaves:
            layer.x, layer.weight, layer.bias = self.other_layer(
                (layer.x, layer.weight, layer.bias)
            )

        # ẏ = ẋ Wᵀ + x Ẇᵀ + ḃ, without the terms that are zero and without forming Ẇ.
        (x, dx), (weight, dweight), (b, db) = map(split, (layer.x, layer.weight, layer.bias))
        x = x.detach() if has_graph(x) else x
        result = layer(x, weight, b)
        tangent = plus(None if dx is None else layer.tangent(dx, weight), db)
        if dweight is not None:
            tangent = plus(tangent, layer(x, dweight))
        if index is not None:
            tangent = plus(
                tangent, self._tangents.through_linear(index, x, transposed=layer.transposed)
            )
            if index in self._watch:
                self.layout.add_input_sums(self.seen.input_sums, index, x)
        if bias is not None:
            tangent = plus(tangent, self._tangents.whole(bias))
        if tangent is not None:
            self.seen.activations[result.nbytes] += 1
            result = self._dual(result, tangent)
        if self.observer is None or self.stopped:
            return result
        return self.observer.linear(self, layer, index, result)

    def leave(self, result: Any) -> Any:
        return result if self.observer is None else self.observer.leave(self, result)

    def _find_output(self, layer: Linear, index: int | None) -> Output | None:
        output = None
        if layer.weight.shape in self._finder.shapes:
            if self.moving or is_marked(layer.weight):
                output = self._finder.find(layer, self.frames[-1].name if index is None else index)
            blocks = {frame.name for frame in self.frames if frame.is_block}
            self.course.append(Turn(output.joins if output else None, blocks))
        self._finder.expect(layer, output.joins if output else 0)
        return output

    def _output_layer(
        self, layer: Linear, output: Output, index: int | None, bias: int | None
    ) -> Tensor:
        x, (weight, b) = (
            self._read(layer.x),
            (self._cut(index) for index in (layer.weight, layer.bias)),
        )
        self.seen.logit_bytes = max(self.seen.logit_bytes, layer.output_bytes)
        with without_transforms():
            result = layer(x, weight, b)
            computed = output.trains if self.observer and index is None else None
            if (index, bias, computed) != (None, None, None):
                use = HeadUse(
                    computed if index is None else index, bias, x.detach(), layer.transposed
                )
                use.target = self.head.watch(result)
                if computed is None:
                    use.lengths = torch.linalg.vector_norm(result.detach(), dim=-1).flatten()
                self.heads.append(use)
        return result.view_as(result)

    def _read(self, h: Tensor) -> Tensor:
        """h as a tensor of the loss head. It is one already if it comes from an output layer."""
        self._check_cuts(h)
        self.stage = Stage.TANGENTS
        if self.observer is None:
            return self._cut(h, always=True)
        if self._in_head(h):
            self.observer.readouts.append(None)
            return debug_unwrap(h)
        leaf, target = self.head.open(h)
        self.observer.read(h, target)
        return leaf

    def _cut(self, value: Any, *, always: bool = False, name: str = "", traits: Any = None) -> Any:
        """The bare value. Its tangent, if any, will meet the gradient there."""
        if not isinstance(value, Tensor):
            return value
        if (tangent := split(value)[1]) is None and not always:
            return debug_unwrap(value)
        leaf, target = self.head.open(value, keep_graph=True)
        if tangent is not None:
            self._cuts.append(_Cut(target, tangent, id(leaf) if traits else 0, name, traits))
        return leaf

    def _check_cuts(self, x: Tensor) -> None:
        """A function is left to its own `backward` only where no layer follows it."""
        leaves = self.leaves(x) if has_graph(x) and any(cut.leaf for cut in self._cuts) else ()
        for cut in self._cuts:
            if cut.traits is not None and cut.leaf in leaves:
                if not cut.traits.backward:
                    raise ForwardModeError.of_surrogate(cut.name)
                if cut.traits.key is not None and not cut.traits.hidden:
                    self.classifier().revise(cut.traits, hidden=True)
                    self.resurvey()

    def other_layer(self, args: Args) -> Args:
        """Autograd must not follow anything into a hidden layer."""

        def outside(x: Tensor) -> Tensor:
            if not has_graph(x) or self.is_parameter(x) or not has_graph(x := self.swap(x)):
                return x
            if not self._in_head(x):
                return x
            self._check_cuts(x)
            if self.observer is None:
                self.overran = True
                self.resurvey()
            return without_graph(x)

        return tree_map_only(Tensor, outside, args) if self.head.leaves else args

    def fused_linear(self, layer: Linear, call: Opaque) -> Any:
        """The output layer and the loss in one function, which keeps its own `backward`."""
        index, bias = self.position(layer.weight), self.position(layer.bias)
        if not (self._finder.is_fused(layer) and (self.observer or index is bias is None)):
            return NotImplemented
        x = self.swap(layer.x)
        if self._find_output(layer, index) is None:
            return call.swapped(self.swap).constant()
        leaves = {id(layer.x): self._read(x)}
        leaves |= {id(self.params[i]): self._leaf(i) for i in (index, bias) if i is not None}
        if index is not None:
            self.heads.append(HeadUse(index, bias, plain(x), transposed=False))
        operands = [
            leaves[id(x)] if id(x) in leaves else self._cut(self.swap(x)) for x in call.operands
        ]
        with outside_transforms():
            return call.run(operands)

    def opaque(self, call: Opaque, traits: CallTraits) -> Any:
        operands = call.operands
        moving = any(split(x)[1] is not None for x in operands) and not call.is_empty
        last = not (traits.hidden or traits.rule) and bool(self._layers)
        if traits.backward is not None and ((moving and last) or any(map(has_graph, operands))):
            inputs = [self._cut(x, name=call.name, traits=traits) for x in operands]
            with outside_transforms():
                return call.run(inputs)
        self.other_layer(tuple(operands))
        if not moving:
            return super().opaque(call, traits)
        if traits.rule is not None:
            return call.by_rule(traits.rule)
        if traits.backward is False:
            raise ForwardModeError.of_surrogate(call.name)
        tangents = iter(tangents_by_difference(call, traits.width or narrowest_width(call)))
        result = call.with_floats(lambda x: join(x, next(tangents)))
        if any(x.is_floating_point() for x in tensors_in([result])):
            self.seen.differenced.add(call.kind)
        return result

    def attention(self, call: Kwargs) -> None:
        self.layout.see_attention(call)

    def after(self, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any) -> Any:
        if func is F.embedding:
            self.layout.see_tokens(args[0], kwargs["padding_idx"])
            if self.observer is not None and has_graph(result):
                leaves = self.leaves(result)
                sources = {index for index, (leaf, _) in self.direct.items() if id(leaf) in leaves}
                result = self.observer.lookup(self, sources, result)
        elif self.observer is not None:
            result = self.observer.after(self, func, args, kwargs, result)
        self.layout.note(result)
        if self._finder.is_last_join(func, args):
            return self._read(result).clone()
        if func is F.cross_entropy and self.live:
            self.seen.activations[args[0].nbytes] |= 1
        if func in _REDUCTIONS and has_graph(result) and result.ndim == 0 and self._in_head(result):
            for cut in self._cuts:  # what follows a reduction is no layer
                cut.leaf = 0
            return self.head.settle(result, wanted=self.wants_gradients)
        return result

    def slope(self, loss: Tensor) -> Tensor | None:
        """The loss's tangent, with what reaches it through the loss head."""
        gradients, parts = self.head.gradients(loss) if self.wants_gradients else [], []
        for cut in self._cuts:
            if (g := gradients[cut.target]) is not None:
                parts.append((g.to(working_dtype(g)) * cut.tangent).sum())
        for use in self.heads if self.observer is None else ():
            if use.target is not None and (g := gradients[use.target]) is not None:
                if use.weight is not None:  # g·(Ẇ x) = (Ẇᵀ g)·x
                    back = self._tangents.through_linear(
                        use.weight, g, transposed=not use.transposed
                    )
                    parts += [] if back is None else [(back * use.x).sum()]
                if use.bias is not None and (bias := self._tangents.whole(use.bias)) is not None:
                    parts.append(g.reshape(-1, bias.numel()).sum(0).to(bias) @ bias.flatten())
        total = split(loss)[1]
        for part in parts:
            total = plus(total, part.to(loss.device))
        return total
