"""What looking at a closure found, and all that running it needs. Parameters are named by index."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from torch import Tensor


@dataclass
class Layer:
    """A linear layer with a trainable weight, or an adapter `weight @ down`."""

    weight: int
    bias: int | None
    inputs: int
    outputs: int
    transposed: bool = False
    down: int | None = None
    tied: bool = False  # whether it is also an embedding
    down_transposed: bool = False
    joins: int = 0  # sums of its result's size, until an adapter has joined its base
    is_output: bool = False  # whether the loss reads its result with no other layer between

    @property
    def members(self) -> list[int]:
        return [index for index in (self.weight, self.bias, self.down) if index is not None]

    def upright(self, index: int, matrix: Tensor) -> Tensor:
        """Turn a matrix between the layout of parameter `index` and (outputs, inputs)."""
        transposed = self.down_transposed if index == self.down else self.transposed
        return matrix.T if transposed else matrix


@dataclass
class Sublayer:
    """A writer, such as `o_proj` or `down_proj`, and the layers that feed nothing else.

    No weight matrix lies between those and the writer's input. One bandit serves them all: it
    learns how the write moves the model's output.
    """

    key: int  # a parameter of its own, which names it in the optimizer's state
    writer: str | int  # the name of its module, or else its weight
    layers: list[Layer]  # that train, the writer's own included
    outputs: int
    inputs: int = 0  # of the writer, if other layers train behind it
    writer_trains: bool = False  # whether its whole weight does
    rows: list[int] = field(default_factory=list)  # if it is an embedding: those that train
    joins: bool = False  # whether its write is added to the residual stream
    by_token: bool = False  # whether each of its tokens has an output of the model to itself
    pooled: bool = False  # whether its tokens act only through the one that the head reads
    placeholder: int | None = None  # the token that its rows replace, as a vision tower's do
    cost: float = 0.0  # the share of a forward pass that comes after it
    width: int = 0  # of the output h that it leads to
    blocks_before: int = 0
    stream: int | None = None  # if it joins a residual stream: the key of the first that does

    @property
    def members(self) -> list[int]:
        return [index for layer in self.layers for index in layer.members] + self.rows


@dataclass
class Output:
    """A layer of the model's head, or the last writer to its residual stream.

    The model's output h is the end of that stream, once the writer has joined it by `joins`
    additions. Where no stream leads to the head, h is the head's input.
    """

    shape: list[int]
    weight: int | str  # that trains, or else the name of its module
    joins: int = 0
    hidden_uses: int = 0  # of a layer that looks the same, before each use as the output layer
    trains: int | None = None  # the parameter that its weight is computed from, if it is computed
    fused: bool = False  # whether one function holds both the layer and the loss
    name: str = field(default="", compare=False)


@dataclass
class Structure:
    outputs: list[Output] = field(default_factory=list)
    heads: list[Layer] = field(default_factory=list)  # the head's layers that train
    rows: list[int] = field(default_factory=list)  # other parameters of the head's weights
    sublayers: list[Sublayer] = field(default_factory=list)  # the earliest first
    direct: list[int] = field(default_factory=list)  # members that autograd reaches itself
    blocks: list[str] = field(default_factory=list)  # the outermost, in the order they ran
    reads: dict[str, list[int]] = field(default_factory=dict)  # by block, apart from its inputs
    kernels: list[str] = field(default_factory=list)  # layers that only run forward
    differenced: list[str] = field(default_factory=list)  # operations with no exact tangent
    chosen: bool = False  # whether the user chose the hidden layers
    names: dict[int, str] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)  # why a parameter is in no layer here

    @property
    def members(self) -> set[int]:
        groups = (part.members for parts in (self.heads, self.sublayers) for part in parts)
        return set(self.rows).union(*groups)

    @property
    def layers(self) -> list[Layer]:
        return self.heads + [layer for sublayer in self.sublayers for layer in sublayer.layers]

    @property
    def factors(self) -> set[int]:
        """The adapters' parameters."""
        return {index for x in self.layers if x.down is not None for index in x.members}

    @property
    def frozen_blocks(self) -> set[str]:
        members = self.members
        return {name for name, indices in self.reads.items() if members.isdisjoint(indices)}

    def drop(self, keys: Collection[int], reason: str) -> None:
        """Leave out some sublayers."""
        dropped = (x for x in self.sublayers if x.key in keys)
        self.reasons |= {index: reason for x in dropped for index in x.members}
        self.sublayers = [x for x in self.sublayers if x.key not in keys]

    def besides(self, other: Structure, read: set[int]) -> Structure:
        """For a closure that may go back to `other`: another task, adapter or kind of batch.

        `read` are the parameters that this one was seen to read.
        """
        outputs = [x for x in other.outputs if x not in self.outputs and not x.joins]
        ends = [x for x in other.outputs if x.joins and x.weight not in read]
        heads = [head for head in other.heads if head.weight not in self.members]
        sublayers = self.sublayers + [x for x in other.sublayers if read.isdisjoint(x.members)]
        return replace(
            self,
            outputs=self.outputs + outputs + [x for x in ends if x not in self.outputs],
            heads=self.heads + heads,
            sublayers=sorted(sublayers, key=lambda sublayer: -sublayer.cost),
            reads=other.reads
            | {x: sorted({*indices, *other.reads.get(x, ())}) for x, indices in self.reads.items()},
            names=other.names | self.names,
            reasons=other.reasons | self.reasons,
        )
