"""The end of a closure, which autograd runs through: the model's head and the loss."""

from __future__ import annotations

from collections import Counter
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.func import debug_unwrap

from ..._private import without_transforms
from ..duals import has_graph, join, plain, plus, split

_LARGE = 2**22  # elements


def _times(part: Tensor, weight: Tensor) -> Tensor:
    """In place for a gradient the size of the logits, which autograd has given to no one else."""
    return part.mul_(weight) if part.numel() > _LARGE and part.is_contiguous() else part * weight


class LossHead:
    """Gradients of the loss with respect to the tensors that were opened or watched."""

    def __init__(self) -> None:
        self.leaves: set[int] = set()
        self._targets: list[Any] = []
        self._totals: list[Tensor | None] | None = None
        self._settled: list[tuple[int, list[Tensor | None]]] = []

    def open(self, value: Tensor, *, keep_graph: bool = False) -> tuple[Tensor, int]:
        """A leaf with these values, and its number. Nothing runs backward past it.

        With `keep_graph`, a value that is in the loss head already stays there.
        """
        if keep_graph and has_graph(value):
            return debug_unwrap(value), self.watch(debug_unwrap(value))
        with without_transforms():
            leaf = plain(value)
            leaf.requires_grad = True  # `requires_grad_` is refused under a transform
        self.leaves.add(id(leaf))
        self._targets.append(leaf)
        return leaf, len(self._targets) - 1

    def watch(self, value: Tensor) -> int:
        """The number of a tensor in the loss head, which is not kept alive for it."""
        self._targets.append(get_gradient_edge(value))
        return len(self._targets) - 1

    def settle(self, scalar: Tensor, *, wanted: bool) -> Tensor:
        """Differentiate a part of the loss at once, so that micro-batches' logits do not add up."""
        partial = self._direct(scalar) if wanted else []
        leaf, number = self.open(scalar)
        self._settled.append((number, partial))
        return join(leaf.clone(), split(scalar)[1])

    def gradients(self, loss: Tensor) -> list[Tensor | None]:
        """By number. None for what the loss does not depend on."""
        if self._totals is not None:
            return self._totals
        totals = self._totals = self._direct(loss)
        with without_transforms():
            while self._settled:
                number, partial = self._settled.pop()
                if (weight := totals[number]) is not None:
                    for n, part in enumerate(partial):
                        if part is not None:
                            totals[n] = plus(totals[n], _times(part, weight.to(part.device)))
        return totals

    def _direct(self, scalar: Tensor) -> list[Tensor | None]:
        if not (self._targets and has_graph(scalar)):
            return [None] * len(self._targets)
        # So short a graph is not worth handing to a device's own thread.
        with without_transforms(), torch.autograd.set_multithreading_enabled(False):
            output = debug_unwrap(scalar)
            found = torch.autograd.grad(output, self._targets, retain_graph=True, allow_unused=True)
        # Autograd may give several targets the same memory.
        places = Counter(x.data_ptr() for x in found if x is not None)
        with without_transforms():
            return [x if x is None or places[x.data_ptr()] == 1 else x.clone() for x in found]
