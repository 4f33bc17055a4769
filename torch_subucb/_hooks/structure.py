"""Describe what a survey finds: the model's output h, its head, and the sublayers that train.

Parameters are named by their index in the optimizer.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .hooks import Change, Hooks, Site
from .linear import Linear

Reverse = Literal["head", "sublayer", "all"]


@dataclass(eq=False)
class Layer:
    """A layer is a linear module that trains whole, or an adapter `B A`, whose `weight` is B."""

    module: nn.Module  # whose outputs a step moves; for an adapter, they include the base's
    up: Linear | None  # holds `weight`; None if a fused loss multiplies `module`'s result by it
    weight: int
    bias: int | None = None
    down: Linear | None = None
    down_weight: int | None = None
    scale: float = 1.0  # of `up`'s result, in `module`'s
    is_output: bool = False  # whether the loss reads its result with no other layer between

    @property
    def factors(self) -> tuple[int, int]:
        """Return an adapter's A and B."""
        assert self.down_weight is not None
        return self.down_weight, self.weight

    @property
    def members(self) -> list[int]:
        return [index for index in (self.down_weight, self.weight, self.bias) if index is not None]


@dataclass(eq=False)
class Sublayer:
    """This is a writer, such as `o_proj` or `down_proj`, and the layers that feed nothing else.

    One bandit serves them all, and learns how the write moves h. Under `reverse="all"`, all the
    layers that lead to h make one sublayer, whose write is h itself.
    """

    writer: nn.Module | None
    end: Site  # of the write, after any dropout or norm that follows the writer
    output: Site  # of the h that it leads to
    layers: list[Layer]
    outputs: int
    width: int  # of h
    joint: Site | None = None  # of the residual stream, once the write has joined it
    has_own_tokens: bool = False  # as an encoder or a vision tower has
    rows: list[int] = field(default_factory=list)  # if it is an embedding: those that train
    held_bytes: int = 0  # of its feedback matrix, and of what else a step holds for it

    @property
    def key(self) -> int:
        """Return the parameter that names it in the optimizer's state."""
        return self.layers[-1].weight if self.layers else self.rows[0]

    @property
    def members(self) -> list[int]:
        return [index for layer in self.layers for index in layer.members] + self.rows

    def at_write(self, hooks: Hooks, change: Change) -> None:
        """Replace each write by `change` of it. Its module may serve other sublayers too."""
        if self.writer is None or self.writer is self.end.module:
            return hooks.at(self.end, change)
        has_written = False

        def at_writer(y: Tensor) -> Tensor:
            nonlocal has_written
            has_written = True
            return y

        def at_end(y: Tensor) -> Tensor:
            nonlocal has_written
            is_own, has_written = has_written, False
            return change(y) if is_own else y

        hooks.at(Site(self.writer), at_writer)
        return hooks.at(self.end, at_end)


@dataclass(eq=False)
class Structure:
    reverse: Reverse
    outputs: list[Site] = field(default_factory=list)
    results: list[Site] = field(default_factory=list)  # what the loss is computed from
    heads: list[Layer] = field(default_factory=list)  # the head's layers that train
    rows: list[int] = field(default_factory=list)  # the other matrices that the head multiplies by
    sublayers: list[Sublayer] = field(default_factory=list)  # the earliest first
    direct: list[int] = field(default_factory=list)  # members that the loss reads as bare tensors
    norms: list[Any] = field(default_factory=list)  # the layer norms on the residual stream itself
    crossed: list[Linear] = field(default_factory=list)  # that autograd must not be left to run
    quiet: list[nn.Module] = field(default_factory=list)  # the blocks that need no graph
    frozen: list[nn.Module] = field(default_factory=list)  # those that follow nothing that trains
    is_tied: bool = False  # whether they follow a weight of the head, as a tied embedding is
    skips: bool | None = None  # whether a pass may skip them, once that has been checked
    bypassed: bool = False  # whether the loss reads the blocks by another way than h
    free_bytes: int = 0  # of the budget, in which to keep activations

    course: set[Any] = field(default_factory=set)  # by which a later call is known to be alike
    used: list[int] = field(default_factory=list)  # the parameters that bear on the loss
    has_reentrant: bool = False  # whether the closure has a reentrant checkpoint of its own
    others: list[int] = field(default_factory=list)  # those that only shared directions can train
    reasons: dict[int, str] = field(default_factory=dict)  # why a parameter is no member
    output_names: list[str] = field(default_factory=list)

    @property
    def layers(self) -> list[Layer]:
        return self.heads + [layer for sublayer in self.sublayers for layer in sublayer.layers]

    @property
    def members(self) -> set[int]:
        groups = (part.members for parts in (self.heads, self.sublayers) for part in parts)
        return set(self.rows).union(*groups)


def note_course(hooks: Hooks, modules: Iterable[nn.Module], course: set[Any]) -> None:
    """Add to `course` which of `modules` run, whether autograd is on, and their switches."""

    def note(module: nn.Module, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        given = ((name, x if type(x) is bool else x is None) for name, x in kwargs.items())
        course.add((module, torch.is_grad_enabled(), *given))
        return call(*args, **kwargs)

    for module in modules:
        hooks.around(module, partial(note, module))
