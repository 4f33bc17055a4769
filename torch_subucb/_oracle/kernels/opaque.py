"""A call that can only be run: of an operator, an autograd function or a module."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import ref

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from ..._directions.streams import working_dtype
from ..._private import outside_transforms, tree_flatten, tree_map_only
from ..duals import (
    Args,
    Kwargs,
    is_packed,
    join,
    ordinary,
    plain,
    split,
    tensors_in,
    writable,
)
from ..errors import ForwardModeError
from ..replay.constants import is_marked
from ..replay.generators import TorchState


def is_dense_float(x: Any) -> bool:
    return isinstance(x, Tensor) and not is_packed(x) and x.is_floating_point() and x.itemsize > 1


def unpacked(x: Tensor) -> Tensor:
    """An activation that a kernel has quantised cannot carry a tangent. Its values can."""
    if not is_packed(x):
        return ordinary(x) if x.is_inference() else x
    dense = torch.zeros(x.shape, dtype=x.dtype, device=x.device) + x
    return dense.dequantize() if is_packed(dense) else dense


def floats_in(result: Any) -> list[Tensor]:
    return [unpacked(x) for x in tensors_in([result]) if x.is_floating_point() and x.itemsize > 1]


def typical_size(x: Tensor) -> Tensor:
    """The root mean square, or 1 where that is 0."""
    size = torch.linalg.vector_norm(x, dtype=working_dtype(x)) / max(x.numel(), 1) ** 0.5
    return size.where(size > 0, 1.0)


def usual_size(x: Tensor) -> Tensor:
    """That of the median row. A language model gives a few tokens huge activations."""
    rows = torch.linalg.vector_norm(torch.atleast_1d(x), dim=-1, dtype=working_dtype(x))
    size = rows.median() / x.shape[-1:].numel() ** 0.5
    return size.where(size > 0, typical_size(x))


@dataclass
class Opaque:
    """`function(*args, **kwargs)`, as a function of its dense floating-point tensors."""

    name: str
    function: Callable[..., Any]
    leaves: list[Any]  # all the arguments, flattened
    tree: Any
    slots: list[int]  # of the operands among them
    module: nn.Module | None = None  # if it is a module's `forward`

    @staticmethod
    def of(name: str, function: Callable[..., Any], args: Args, kwargs: Kwargs) -> Opaque:
        leaves, tree = tree_flatten((args, kwargs))
        slots = [slot for slot, leaf in enumerate(leaves) if is_dense_float(leaf)]
        return Opaque(name, function, leaves, tree, slots)

    @property
    def operands(self) -> list[Tensor]:
        return [self.leaves[slot] for slot in self.slots]

    @property
    def arguments(self) -> tuple[Args, Kwargs]:
        return self.tree.unflatten(self.leaves)

    @property
    def moving(self) -> list[bool]:
        """Which operands depend on the parameters."""
        return [is_marked(x) or split(x)[1] is not None for x in self.operands]

    def key(self, callee: Any) -> tuple[Any, ...]:
        """What calls have in common that behave alike, whatever their batch."""
        owner = (ref(callee), callee.training) if isinstance(callee, nn.Module) else callee
        return owner, *(
            (type(x) if is_packed(x) else None, x.dtype, x.ndim, x.shape[-1:])
            if isinstance(x, Tensor)
            else (x if isinstance(x, int | float | str) else type(x))
            for x in self.leaves
        )

    @property
    def kind(self) -> str:
        """For messages. A model has many modules of a class."""
        return self.name if self.module is None else type(self.module).__name__

    @property
    def is_empty(self) -> bool:
        """As for an expert that no token chose."""
        return bool(self.slots) and not self.operands[0].numel()

    def is_telling(self) -> bool:
        """Whether what these operands show would hold for others. A mask may hold -inf."""
        with outside_transforms():
            bad = (x.isnan().any() or x.isposinf().any() for x in map(plain, self.operands))
            return not (self.is_empty or any(bad))

    def swapped(self, swap: Callable[[Any], Any]) -> Opaque:
        return replace(self, leaves=[swap(x) for x in self.leaves])

    def run(self, operands: Sequence[Tensor], function: Callable[..., Any] | None = None) -> Any:
        """With other operands. The caller has stepped outside the transforms."""
        leaves = [debug_unwrap(x) if isinstance(x, Tensor) else x for x in self.leaves]
        for slot, operand in zip(self.slots, operands, strict=True):
            leaves[slot] = operand
        args, kwargs = self.tree.unflatten(leaves)
        return (function or self.function)(*args, **kwargs)

    def evaluate(self) -> Any:
        with outside_transforms(), torch.no_grad():
            return self.run([plain(x) for x in self.operands])

    def constant(self) -> Any:
        """The result, with no tangent, for the closure to read or write."""
        return tree_map_only(Tensor, lambda x: x if is_packed(x) else writable(x), self.evaluate())

    def with_floats(self, change: Callable[[Tensor], Tensor]) -> Any:
        """The result, with `change` made to each of `floats_in` it."""

        def changed(x: Tensor) -> Tensor:
            with outside_transforms():
                floats = floats_in(x)
            return change(writable(floats[0])) if floats else x

        return tree_map_only(Tensor, changed, self.evaluate())

    def by_rule(self, rule: Callable[..., Any]) -> Any:
        """The result, with the tangents that a user's rule gives it."""
        args, kwargs = self.arguments
        unruled = [kwargs]
        if self.module is not None:
            args, kwargs, unruled = (self.module, *args[0]), args[1], list(args[1:])
        if any(split(x)[1] is not None for x in tensors_in(unruled)):
            raise ForwardModeError(
                f"The rule for `{self.kind}` gets the tangents of positional arguments alone, but "
                "a keyword argument or a parameter has one too."
            )
        primals, tangents = zip(*map(split, args), strict=True)
        result = self.with_floats(lambda x: x)
        found = iter(tensors_in([rule(result, primals, tangents, **kwargs)]))
        return tree_map_only(
            Tensor, lambda x: join(x, next(found, None)) if is_dense_float(x) else x, result
        )

    def generators(self) -> TorchState:
        return TorchState({x.device.type for x in self.operands})
