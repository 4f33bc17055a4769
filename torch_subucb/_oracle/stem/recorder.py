"""Find the stem in the observing pass, and run it."""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from ..._private import transforms_depth, without_modes
from ..errors import StemError
from ..tracing.constants import is_marked
from ..tracing.generators import TorchState
from ..tracing.interceptor import Args, Interceptor, Kwargs
from ..tracing.patches import ModuleCall
from ..tracing.transforms import has_graph
from .blocks import (
    Block,
    Chain,
    Stem,
    first_of,
    handed_over,
    is_constant,
    is_dense,
    mapped,
    run_unwrapped,
    tensors_in,
)
from .inspector import Inspector


def _hollow(like: Tensor) -> Tensor:
    return like.new_full((), torch.nan if like.is_floating_point() else 0).expand_as(like)


class Recorder:
    """`is_early()` says that no hidden layer that trains lies upstream."""

    def __init__(self, stem: Stem, mode: Interceptor, is_early: Callable[[], bool]) -> None:
        self._stem, self._mode, self._is_early = stem, mode, is_early
        stem.blocks, stem.kept, self._room = {}, stem.room > 0, stem.room
        self._moving = {id(mode.params[index]) for index in stem.moving}
        self._devices = {param.device for param in mode.params.values()}
        self._inspector = None if stem.trusted else Inspector(self._moving)
        self._calls, self._depth = Counter[nn.Module](), transforms_depth()
        self._chains: list[Chain] = []
        # Of the latest module to return: its class, its result, and its chain if it is in one.
        self._kind: type | None = None
        self._result: Callable[[], Tensor | None] = lambda: None
        self._chain: Chain | None = None

    def __call__(self, module: nn.Module, call: ModuleCall, args: Args, kwargs: Kwargs) -> Any:
        if self._mode.away:
            return call(module, *args, **kwargs)
        self._calls[module] += 1
        x, *others = *args, *kwargs.values(), None
        is_block = type(module) is self._kind and x is not None and x is self._result()
        if is_block and self._inspector:
            self._inspector.next_block(x, from_stem=self._chain is not None)
        if is_block and self._belongs(module, x, others):
            result = self._record(module, x, partial(run_unwrapped, module, call, args, kwargs))
        else:
            result, self._chain = call(module, *args, **kwargs), None
        if isinstance(output := first_of(result), Tensor):
            self._kind, self._result = type(module), weakref.ref(output)
        return result

    def _belongs(self, module: nn.Module, x: Tensor, others: list[Any]) -> bool:
        """Later passes compare `x` alone, so nothing else may depend on the parameters."""
        with without_modes():
            return (
                self._is_early()
                and transforms_depth() == self._depth  # the closure's own must stay in force
                and is_dense(x)
                and is_constant(x)
                and not any(is_marked(own) or has_graph(own) for own in tensors_in(others))
                and self._moving.isdisjoint(map(id, module.parameters()))
            )

    def _record(self, module: nn.Module, x: Tensor, run: Callable[[], Any]) -> Any:
        self._stem.used, inspector = True, self._inspector
        with self._mode.aside():
            chain = self._chain = self._chain or self._begin(x)
            chain.result = None
            with inspector.block(x) if inspector else nullcontext():
                result = run()
            parts = result if type(result) is tuple else (result,)
            if not all(part is None or is_dense(part) for part in parts):
                raise StemError
            if self._stem.kept:  # the inspector must not find that it is held here
                chain.result = mapped(Tensor.clone, result) if inspector else result
            block = Block(chain, chain.length, mapped(_hollow, result), TorchState(self._devices))
        self._stem.blocks[module, self._calls[module]] = block
        chain.length += 1
        copy = handed_over(result, marked=is_marked(x))
        if inspector:
            inspector.returned(first_of(result), first_of(copy))
        return copy

    def _begin(self, x: Tensor) -> Chain:
        """All chains are kept or none, since a block may need the cache of its earlier call."""
        fixed = self._mode.touched.keys().isdisjoint(self._stem.moving)
        if self._chains:
            self._room -= sum(own.nbytes for own in tensors_in([self._chains[-1].result]))
            self._room -= 0 if fixed else x.nbytes
        if self._stem.kept and self._room < 0:
            self._stem.kept = False
            for chain in self._chains:
                chain.x = chain.result = None
        compared = self._stem.kept and not fixed
        self._chains.append(Chain(debug_unwrap(x).clone() if compared else None))
        return self._chains[-1]
