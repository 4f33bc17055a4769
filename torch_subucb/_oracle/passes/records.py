"""What a differentiating pass is asked to measure, and what it writes down."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..._directions.noise import KeyedNoise
from ..kernels.held import HeldWeight
from ..layout import Grid
from ..structure import Structure
from .local_graph import LocalGraph
from .residual_path import Norm


@dataclass
class Probe:
    """How to observe a closure."""

    structure: Structure
    free_bytes: int = 0  # in which to keep the sublayers' activations
    skip_prefix: bool = False
    prefix_bytes: int = 0  # in which to keep its results
    check_prefix: bool = False  # even if skipping it was safe before
    writers: dict[int, HeldWeight] = field(default_factory=dict)  # by sublayer. Passes add to it.


@dataclass
class Pushes:
    """Gaussian directions on the writes of some sublayers."""

    taught: Sequence[Sequence[int]]  # by direction: sublayers' numbers. It pushes the first.
    noise: KeyedNoise
    chunk: int | None = None  # directions in a pass
    scored: Sequence[Tensor | None] = ()  # by use: the places of the tokens that have a loss


@dataclass
class Observations:
    """What a pass saw besides slopes."""

    touched: set[int] = field(default_factory=set)
    input_sums: dict[int, Tensor] = field(default_factory=dict)
    activations: Counter[int] = field(default_factory=Counter)  # how often each size occurred
    differenced: set[str] = field(default_factory=set)  # operations with no exact tangent
    vmap_failed: bool = False
    out_of_memory: bool = False
    prefix_too_large: bool = False
    logit_bytes: int = 0  # of the largest result of an output layer


@dataclass
class Readout:
    """One use of the model's output. `places` says where on `grid` each row of `h` comes from."""

    h: Tensor
    grid: Grid
    real: Tensor
    places: Tensor
    target: int  # its number in the loss head
    norms: list[Norm]  # on the residual stream, from the start of its flow
    tangent: int | None = None  # its number among the pass's tangents, which cover the whole grid


@dataclass
class Use:
    """One use of a sublayer, and the readouts that followed it."""

    number: int
    grid: Grid
    real: Tensor
    examples: int
    owners: Tensor | None  # each row's example, unless that is the first dimension of `grid`
    graph: LocalGraph | None  # if it was kept
    readouts: list[Readout]
    norms_before: int  # on the residual stream, in its flow
    keys: Tensor | None = None  # (examples, tokens or 1), if a direction pushes it
    tangent: int | None = None  # its write's number among the pass's tangents, if that is kept


class Turn(NamedTuple):
    """One call of a layer that has the shape of an output."""

    joins: int | None  # the output's, if it is one
    blocks: set[str]  # that were running


@dataclass
class HeadUse:
    """One use of an output layer that trains."""

    weight: int | None
    bias: int | None
    x: Tensor
    transposed: bool
    target: int | None = None  # its result's number in the loss head, unless a function hides that
    lengths: Tensor | None = None  # of its result's rows; None if its weight is read directly
