"""The stem, in every pass of a step but the first."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from ..._private import without_modes
from ..errors import StemError
from ..tracing.constants import is_marked
from ..tracing.interceptor import Args, Interceptor, Kwargs
from ..tracing.patches import ModuleCall
from .blocks import Chain, Stem, handed_over, is_constant, is_dense, run_unwrapped


class Player:
    """Skips the blocks that were recorded, or else runs them as the recorder did."""

    def __init__(self, stem: Stem, mode: Interceptor, *, skip: bool) -> None:
        self._blocks, self._mode, self._may_skip = stem.blocks, mode, skip and stem.kept
        self._calls = dict.fromkeys((module for module, _ in stem.blocks), 0)
        self._skipped: dict[nn.Module, bool] = {}  # by the first block of a chain
        self._skipping = self._marked = False  # of the current chain

    def __call__(self, module: nn.Module, call: ModuleCall, args: Args, kwargs: Kwargs) -> Any:
        if module not in self._calls or self._mode.away:
            return call(module, *args, **kwargs)
        self._calls[module] += 1
        if (block := self._blocks.get((module, self._calls[module]))) is None:
            return call(module, *args, **kwargs)
        x, chain = (*args, *kwargs.values())[0], block.chain
        if block.place == 0:
            self._begin(module, chain, x)
        if not self._skipping:
            with self._mode.aside():
                result = run_unwrapped(module, call, args, kwargs)
            return handed_over(result, marked=self._marked)
        block.random.restore()
        if block.place + 1 < chain.length:
            return block.hollow
        return handed_over(chain.result, marked=self._marked)

    def _begin(self, module: nn.Module, chain: Chain, x: Tensor) -> None:
        with without_modes():
            if not is_constant(x):
                raise StemError
        self._skipping = self._may_skip and self._skipped.get(module, True)
        self._marked = is_marked(x)
        if self._skipping and chain.x is not None:
            with self._mode.aside():
                self._skipping = is_dense(x) and torch.equal(debug_unwrap(x), chain.x)
        if self._skipped.setdefault(module, self._skipping) != self._skipping:
            raise StemError  # it may need a cache that its skipped call would have filled
