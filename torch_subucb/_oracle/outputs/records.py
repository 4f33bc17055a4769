"""What the observing pass is asked to measure, and what it writes down."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..._directions.batch import Directions
from ..._directions.noise import KeyedNoise
from ..stem.blocks import Stem
from ..tracing.layout import Grid
from ..tracing.network import Network


@dataclass
class Probe:
    """What to measure: a Gaussian lane on each hidden layer in `explore`, then one on `along`."""

    network: Network
    explore: Sequence[int]
    noise: KeyedNoise
    along: Directions | None = None
    chunk: int | None = None
    room: int = 0  # bytes in which to keep the layers' inputs
    setbacks: Tensor | None = None  # their record, if some layer's arms are chosen by token
    stem: Stem | None = None

    @property
    def count(self) -> int:
        return len(self.explore) + (self.along is not None)


@dataclass
class Readout:
    """One use of the model's output. `places` says where on `grid` each row of `h` comes from."""

    h: Tensor
    grid: Grid
    real: Tensor
    places: Tensor
    target: int  # its number in the tail
    tangent: int  # its number among the pass's tangents, which cover the whole grid


@dataclass
class Use:
    """One use of a hidden layer, and the readouts that followed it."""

    number: int
    grid: Grid
    real: Tensor
    keys: Tensor | None  # (examples, tokens or 1), if it is explored
    rows: Tensor | None
    readouts: list[Readout]


@dataclass
class HeadUse:
    """One use of an output layer that trains."""

    weight: int
    x: Tensor
    size: Tensor  # of each row's outputs, as a root mean square
    target: int  # the outputs' number in the tail


@dataclass
class FusedHead:
    """One use of an output layer that trains, inside a function that hides its outputs."""

    weight: int
    x: Tensor
    target: int  # the weight's number in the tail
    bias: int | None  # likewise
