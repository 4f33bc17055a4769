"""What an operator gets in place of the closure's own operands.

Each parameter has a stand-in, found by identity. Every other tensor that requires grad is detached
on its way in, so autograd records nothing. A graph can therefore only grow from a use that the mode
never saw, where a stand-in would have had no effect.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from ..._directions.batch import Params
from ..duals import SCALARS, graph_leaves, is_packed, ordinary
from ..errors import HiddenUseError
from ..names import Frame
from ..replay.constants import MARK, Constants, is_marked, mark


class StandIns:
    """Given `constants`, whatever is detached is held constant.

    So is whatever runs under `no_grad`, unless `lift_no_grad`.
    """

    def __init__(self, params: Params, constants: Constants | None, *, lift_no_grad: bool) -> None:
        self.params, self.constants, self.lift_no_grad = params, constants, lift_no_grad
        self.frames = [Frame()]
        self.no_grad = 0  # the depth of the closure's own
        self.moving = False  # whether an operand of this operator depends on the parameters
        self.packed = False  # whether one is a quantised tensor subclass
        self.needed = False  # whether trials, too, need every operator to be seen
        self.touched: dict[int, None] = {}  # parameters, in order of first use
        self.read_under: set[bool] = set()  # the closure's grad modes as it read them
        self.detached: dict[int, tuple[Tensor, Tensor]] = {}  # in place, with their stand-ins
        self.weight_shapes: set[torch.Size] = set()
        self._positions = {id(param): index for index, param in params.items()}

    def parameter(self, index: int) -> Tensor:
        """What an operator gets in its place."""
        return self.params[index].detach()

    def unmoved(self, index: int) -> Tensor:
        """The parameter as it was when the step began."""
        return self.params[index].detach()

    def attached(self, tensor: Tensor) -> Tensor:
        """What an operator gets for any other tensor that requires grad."""
        self.leaves(tensor)
        return tensor.detach()

    def note_drop(self, how: str, value: Any = None) -> None:
        """Note that the running module does something that no tangent of `value` survives."""
        self.frames[-1].drops.add(how)

    def position(self, value: Any) -> int | None:
        """The index of `value` if it is one of the parameters, which then counts as used."""
        index = self._positions.get(id(value))
        if index is not None:
            self.touched[index], self.moving = None, True
            self.read_under.add(not self.no_grad)
        return index

    def is_parameter(self, value: Any) -> bool:
        return id(value) in self._positions

    def needs_swap(self, values: Iterable[Any]) -> bool:
        """Most operands need none, and a GPU waits for Python, so this is the short way."""
        for value in values:
            if (kind := type(value)) in SCALARS:
                continue
            if kind is tuple or kind is list:
                if self.needs_swap(value):
                    return True
            elif kind is Tensor and MARK in (tags := value.__dict__):  # any graph of its is ours
                if len(tags) > 1 or self.detached:
                    return True
                self.moving = True
            elif kind is not Tensor or value.requires_grad or value.is_inference() or vars(value):
                return True
        return False

    def swap(self, value: Any) -> Any:
        """The value as an operator should get it."""
        kind = type(value)
        if kind in SCALARS:
            return value
        if kind is tuple or kind is list:
            return kind([self.swap(item) for item in value])
        if kind is dict:
            return value and {key: self.swap(item) for key, item in value.items()}
        if not isinstance(value, Tensor):
            return value
        if (index := self.position(value)) is not None:
            mark(value := self.parameter(index))
            return value
        if id(value) in self.detached:
            return self.detached[id(value)][1]
        if is_packed(value):
            self.packed = True
            return value
        if MARK in value.__dict__:
            self.moving = True
            return value
        if value.is_inference():
            return ordinary(value)
        return self.attached(value) if value.requires_grad else value

    def leaves(self, tensor: Tensor) -> set[int]:
        """The ids of the tensors that its graph leads back to, if no parameter is among them."""
        leaves = graph_leaves((bare := debug_unwrap(tensor)).grad_fn) | {id(bare)}
        for leaf in leaves & self._positions.keys():
            raise HiddenUseError.of(tuple(self.params[self._positions[leaf]].shape))
        return leaves

    @property
    def stopped(self) -> bool:
        """Whether this operator's result is a constant to backprop."""
        return self.no_grad > 0 and not self.lift_no_grad and bool(self.params)

    def constant(self, value: Tensor) -> Tensor:
        """`value`, which the closure cuts off from the gradient, as the first pass had it."""
        if (index := self._positions.get(id(value))) is not None:
            self.note_drop("detaches", value)
            self.read_under.add(not self.no_grad)
            self.needed = True
            return self.unmoved(index)
        if not is_marked(value):
            return value
        self.note_drop("detaches", value)
        if self.constants is None:
            return value.detach()
        if value.ndim == 2 and value.stride(0) == 1 and value.shape in self.weight_shapes:
            # DoRA detaches each merged weight, and then its norms. Only those need to be kept.
            mark(value := value.detach())
            return value
        self.needed = True
        return self.constants.hold(value.detach())
