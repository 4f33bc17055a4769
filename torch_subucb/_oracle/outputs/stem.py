"""The blocks that come before any that trains. They run once a step, at the speed of inference.

A block is a module that is called on the result of another of its class. The observing pass runs
those that hold no moving parameter outside the modes and transforms, and keeps what the last of a
chain returns. A later pass that begins the chain on the same input skips it.

The other blocks' results are not kept, and NaN stands in for them. So skipping is wrong if anything
else reads them, or if a block leaves more behind than it returns, such as a router's loss or shared
keys. Until the stem is `trusted`, a step checks for that.
"""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from ..._private import transforms_depth, without_modes
from ..errors import StemError
from ..rules.operators import split
from ..tracing.constants import is_marked, mark
from ..tracing.generators import RandomState, TorchState
from ..tracing.interceptor import METADATA, Args, Interceptor, Kwargs
from ..tracing.patches import ModuleCall
from ..tracing.transforms import has_graph


@dataclass
class _Chain:
    """Blocks that each read the result of the one before."""

    x: Tensor | None  # the first one's input, if a trial may change it
    result: Any = None  # the last one's
    length: int = 0


@dataclass
class _Block:
    chain: _Chain
    place: int
    hollow: Any  # shaped like its result
    random: TorchState  # as it left the generators


@dataclass
class Stem:
    moving: Collection[int]  # the parameters that a lane or a trial may move
    room: int  # bytes for what is kept, besides one chain's. At 0 nothing is
    trusted: bool = False
    blocks: dict[tuple[nn.Module, int], _Block] = field(default_factory=dict)  # by their nth call
    kept: bool = True  # whether those fitted
    used: bool = False  # whether any pass has begun to treat a block as part of it


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple | list):
            yield from _tensors(value)
        elif isinstance(value, dict):
            yield from _tensors(value.values())


def _mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Lists and dicts stay as they are, because a block may write to them."""
    if type(value) is tuple:
        return tuple([_mapped(change, item) for item in value])
    return change(value) if isinstance(value, Tensor) else value


def _first(values: Any) -> Any:
    return values[0] if type(values) is tuple and values else values


def _is_dense(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout is torch.strided and not value.is_nested


def _is_constant(x: Tensor) -> bool:
    return split(x)[1] is None and not has_graph(x)


def _size(value: Any) -> int:
    return sum(x.nbytes for x in _tensors([value]))


def _hollow(like: Tensor) -> Tensor:
    return like.new_full((), torch.nan if like.is_floating_point() else 0).expand_as(like)


def _run(module: nn.Module, call: ModuleCall, args: Args, kwargs: Kwargs) -> Any:
    named = {name: _mapped(debug_unwrap, value) for name, value in kwargs.items()}
    return call(module, *_mapped(debug_unwrap, args), **named)


def _handed_over(result: Any, *, marked: bool) -> Any:
    """A copy that the closure may write to, even under a transform."""
    result = _mapped(Tensor.clone, result)
    if marked:
        mark(_first(result))
    return result


class _Tripwire(TorchFunctionMode):
    """A block may read what it neither holds nor is passed, as through a hook or an attribute."""

    def __init__(self, moving: Collection[int], x: Tensor) -> None:
        super().__init__()
        self._moving, self._x = moving, x

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Args = (), kwargs: Kwargs | None = None
    ) -> Any:
        for x in () if func in METADATA else _tensors((args, kwargs)):
            if id(x) in self._moving or (is_marked(x) and x is not self._x):
                raise StemError
        return func(*args, **kwargs or {})


class Recorder:
    """Finds the stem, and runs it. `is_early()` says that no hidden layer lies upstream."""

    def __init__(self, stem: Stem, mode: Interceptor, is_early: Callable[[], bool]) -> None:
        self._stem, self._mode, self._is_early = stem, mode, is_early
        stem.blocks, stem.kept, self._room = {}, stem.room > 0, stem.room
        self._moving = {id(mode.params[index]) for index in stem.moving}
        self._devices = {param.device for param in mode.params.values()}
        self._calls, self._depth = Counter[nn.Module](), transforms_depth()
        self._chains: list[_Chain] = []
        # Of the latest module to return: its class, its result, and its chain if it is in one.
        self._kind: type | None = None
        self._result: Callable[[], Tensor | None] = lambda: None
        self._chain: _Chain | None = None

    def __call__(self, module: nn.Module, call: ModuleCall, args: Args, kwargs: Kwargs) -> Any:
        if self._mode.away:
            return call(module, *args, **kwargs)
        self._calls[module] += 1
        operands = (*args, *kwargs.values())
        if type(module) is self._kind and operands and self._belongs(module, *operands):
            result = self._record(module, call, args, kwargs)
        else:
            result, self._chain = call(module, *args, **kwargs), None
        if isinstance(x := _first(result), Tensor):
            self._kind, self._result = type(module), weakref.ref(x)
        return result

    def _belongs(self, module: nn.Module, x: Any, *others: Any) -> bool:
        """Later passes compare `x` alone, so nothing else may depend on the parameters."""
        if not isinstance(x, Tensor) or x is not self._result() or not self._is_early():
            return False
        with without_modes():
            return (
                transforms_depth() == self._depth  # the closure's own must stay in force
                and _is_dense(x)
                and _is_constant(x)
                and not any(is_marked(own) or has_graph(own) for own in _tensors(others))
                and self._moving.isdisjoint(map(id, module.parameters()))
            )

    def _record(self, module: nn.Module, call: ModuleCall, args: Args, kwargs: Kwargs) -> Any:
        self._stem.used, x = True, (*args, *kwargs.values())[0]
        with self._mode.aside():
            chain = self._chain = self._chain or self._begin(x)
            chain.result = None
            with self._checked(x):
                result = _run(module, call, args, kwargs)
            parts = result if type(result) is tuple else (result,)
            if not all(part is None or _is_dense(part) for part in parts):
                raise StemError
            chain.result = result if self._stem.kept else None
            block = _Block(chain, chain.length, _mapped(_hollow, result), TorchState(self._devices))
        self._stem.blocks[module, self._calls[module]] = block
        chain.length += 1
        return _handed_over(result, marked=is_marked(x))

    def _begin(self, x: Tensor) -> _Chain:
        """All chains are kept or none, since a block may need the cache of its earlier call."""
        fixed = self._mode.touched.keys().isdisjoint(self._stem.moving)
        if self._chains:
            self._room -= _size(self._chains[-1].result) + x.nbytes * (not fixed)
        if self._stem.kept and self._room < 0:
            self._stem.kept = False
            for chain in self._chains:
                chain.x = chain.result = None
        self._chains.append(
            _Chain(debug_unwrap(x).clone() if self._stem.kept and not fixed else None)
        )
        return self._chains[-1]

    @contextmanager
    def _checked(self, x: Tensor) -> Iterator[None]:
        if self._stem.trusted:
            yield
            return
        before = RandomState(())
        with _Tripwire(self._moving, x):
            yield
        if before.drew_outside_torch():
            raise StemError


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
                result = _run(module, call, args, kwargs)
            return _handed_over(result, marked=self._marked)
        block.random.restore()
        if block.place + 1 < chain.length:
            return block.hollow
        return _handed_over(chain.result, marked=self._marked)

    def _begin(self, module: nn.Module, chain: _Chain, x: Tensor) -> None:
        with without_modes():
            if not _is_constant(x):
                raise StemError
        self._skipping = self._may_skip and self._skipped.get(module, True)
        self._marked = is_marked(x)
        if self._skipping and chain.x is not None:
            with self._mode.aside():
                self._skipping = _is_dense(x) and torch.equal(debug_unwrap(x), chain.x)
        if self._skipped.setdefault(module, self._skipping) != self._skipping:
            raise StemError  # it may need a cache that its skipped call would have filled
