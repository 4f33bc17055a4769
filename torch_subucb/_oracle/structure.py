"""What looking at a closure found, and all that running it needs. Parameters are named by index."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor

from .._stored import stored


@stored
@dataclass
class Layer:
    """A linear layer with a trainable weight, or an adapter `weight @ down`."""

    weight: int
    bias: int | None
    inputs: int
    outputs: int
    transposed: bool = False
    down: int | None = None
    groups: int = 0  # if it makes attention's values: of heads whose weights are averaged
    by_token: bool = False  # whether each of its tokens has an output of the model to itself
    cost: float = 0.0  # the share of a forward pass that comes after it
    tied: bool = False  # whether it is also an embedding
    width: int = 0  # of the output h that it leads to
    rows: Tensor | None = None  # its `outputs`, if they are the values of a fused layer
    blocks_before: int = 0

    @property
    def members(self) -> list[int]:
        return [index for index in (self.weight, self.bias, self.down) if index is not None]

    @property
    def joins_stream(self) -> bool:
        """As far as its shape shows."""
        return self.outputs == self.width and not self.groups


@stored
@dataclass
class Output:
    """A last linear layer. The model's output h is its input, if `joins` is 0.

    A model with no output layer ends in a residual stream. There h is the stream, once the last
    layer has joined it by that many additions.
    """

    shape: list[int]
    identity: list[float]
    joins: int = 0
    hidden_uses: int = 0  # of a layer that looks the same, before each use as the output layer
    trains: int | None = None  # the parameter that its weight is computed from, if it is computed
    fused: bool = False  # whether one function holds both the layer and the loss
    name: str = field(default="", compare=False)


@stored
@dataclass
class Structure:
    outputs: list[Output] = field(default_factory=list)
    heads: list[Layer] = field(default_factory=list)  # the output layers that train
    hidden: list[Layer] = field(default_factory=list)  # the earliest first
    direct: list[int] = field(default_factory=list)  # members that the loss head reads itself
    blocks: list[str] = field(default_factory=list)  # in the order they ran
    unskipped: list[str] = field(default_factory=list)  # blocks that every pass must run
    kernels: list[str] = field(default_factory=list)  # layers that only run forward
    differenced: list[str] = field(default_factory=list)  # operations with no exact tangent
    chosen: bool = False  # whether the user chose the hidden layers
    names: dict[int, str] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)  # why a parameter is in no layer here

    @property
    def members(self) -> set[int]:
        return {index for layer in self.heads + self.hidden for index in layer.members}

    def besides(self, other: Structure, read: set[int]) -> Structure:
        """For a closure that may go back to `other`: another task, adapter or kind of batch.

        `read` are the parameters that this one was seen to read.
        """
        outputs = [x for x in other.outputs if x not in self.outputs and not x.joins]
        heads = [head for head in other.heads if head.weight not in self.members]
        hidden = self.hidden + [layer for layer in other.hidden if layer.weight not in read]
        return replace(
            self,
            outputs=self.outputs + outputs,
            heads=self.heads + heads,
            hidden=sorted(hidden, key=lambda layer: -layer.cost),
            names=other.names | self.names,
            reasons=other.reasons | self.reasons,
        )
