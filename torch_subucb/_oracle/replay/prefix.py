"""The frozen prefix: the blocks before any layer that trains. They run once a step.

The step's first pass runs each such block at the speed of inference, and watches it. A later pass
skips it only if that pass, on this very batch, showed that the block

- read no parameter that moves, and nothing that depends on one besides its inputs;
- let no value leave torch;
- left nothing behind that the closure holds or reads, such as hidden states or a router's loss.

Only the results that something else read are kept. A placeholder stands for each of the others,
and if a pass does read one, it is run again with nothing skipped.
"""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from ..._private import base_of, buffers_of, make_wrapper, no_torch_function
from ..duals import Args, Kwargs, in_own_vmap, is_constant, plain, tensors_in
from ..errors import StopPass
from ..names import place_of
from ..operators import EXPORTS, writes_first_operand
from .constants import MARK, is_marked, mark
from .generators import RandomState

if TYPE_CHECKING:
    from ..mode import Mode

RESULT = "_result_of_block"
LEFT = "_left_by_block"
_FREE = 3  # tensors that need no room, since a block that runs holds as many
_DEEPEST = 8  # references from a block's arguments to the tensors of a cache


class _Placeholder(Tensor):
    """Has a result's shape, and no values."""

    prefix: weakref.ref[Prefix]

    __torch_function__ = no_torch_function

    @classmethod
    def __torch_dispatch__(cls, func: Any, _: Any, args: Args = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        for x in tensors_in((args, kwargs)):
            if isinstance(x, cls) and (prefix := x.prefix()):
                prefix.safe = False
        raise RuntimeError("This is the output of a skipped block. Pass skip_prefix=False.")


@dataclass
class _Block:
    """One call of a block."""

    name: str
    inputs: list[Tensor | None]  # to compare; None for one that cannot have changed
    after_block: list[bool]  # whether each input is an earlier block's result
    made: list[weakref.ref[Tensor]] = field(default_factory=list)
    result: Any = None  # as placeholders
    kept: dict[int, Tensor] = field(default_factory=dict)  # by the placeholder's id
    random: RandomState | None = None


def _mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Lists and dicts stay as they are, because a block may write to them."""
    if type(value) is tuple:
        return tuple([_mapped(change, item) for item in value])
    return change(value) if isinstance(value, Tensor) else value


def _held_by(values: Iterable[Any], depth: int = _DEEPEST) -> Iterator[Tensor]:
    for value in values if depth else ():
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple | list | dict):
            yield from _held_by(value.values() if isinstance(value, dict) else value, depth - 1)
        elif hasattr(value, "__dict__") and not callable(value):
            yield from _held_by(vars(value).values(), depth - 1)


def _owner(x: Tensor) -> int:
    return id(x if (base := base_of(x)) is None else base)


class Prefix:
    """Of one step. `moving` holds the ids of the parameters that a direction or a trial moves."""

    def __init__(self, moving: Collection[int], unskipped: Collection[str], room: int) -> None:
        self._moving, self._room = moving, room
        self.unskipped = set(unskipped)
        self.recording = self.agreed = True  # ranks must agree on skipping
        self.begin()

    def begin(self) -> None:
        """Before each pass."""
        if self.recording:
            self._blocks: dict[tuple[nn.Module, int], _Block] = {}
            self.safe = self.fits = True
            self._token = object()
        self._calls = Counter[nn.Module]()
        self._compared: dict[tuple[int, int], tuple[Tensor, bool]] = {}
        self.watched: _Block | None = None

    def call(self, mode: Mode, module: nn.Module, call: Any, args: Args, kwargs: Kwargs) -> Any:
        """The block's result, or NotImplemented if it is no part of the prefix."""
        self._calls[module] += 1
        key, inputs = (module, self._calls[module]), tensors_in((args, kwargs))
        if not (self._belongs(mode, module) if self.recording else key in self._blocks):
            return NotImplemented
        with mode.paused():
            real = [x for x in inputs if type(x) is not _Placeholder]
            if in_own_vmap(real) or not all(map(is_constant, real)):
                return NotImplemented
            marked = any(map(is_marked, inputs))
            if self.recording:
                self._blocks[key] = self._new_block(mode, module, inputs)
            skip = not self.recording and self._is_as_recorded(self._blocks[key], inputs)
        block = self._blocks[key]
        if self.recording:
            self._record(mode, block, module, call, args, kwargs)
        with mode.paused():
            if skip and block.random is not None:
                block.random.restore()
            if self.recording or skip:
                result = _mapped(lambda x: self._hand_over(block, x), block.result)
            else:
                with mode.aside():
                    result = _run(module, call, args, kwargs)
                result = _mapped(Tensor.clone, result)
            if marked:
                mark(result[0] if type(result) is tuple else result)
        return result

    def _belongs(self, mode: Mode, module: nn.Module) -> bool:
        allowed = mode.handler.is_early() and place_of(module).name not in self.unskipped
        return allowed and not any(id(param) in self._moving for param in module.parameters())

    def _new_block(self, mode: Mode, module: nn.Module, inputs: list[Tensor]) -> _Block:
        fixed = not any(id(mode.params[index]) in self._moving for index in mode.touched)
        sources = [vars(x).get(RESULT) for x in inputs]
        for block, key, _ in filter(None, sources):
            block.kept.pop(key, None)  # unless something else reads it after all
        compared = [
            None if fixed or source or not self.fits else debug_unwrap(x)
            for x, source in zip(inputs, sources, strict=True)
        ]
        return _Block(place_of(module).name, compared, [bool(source) for source in sources])

    def _record(
        self, mode: Mode, block: _Block, module: nn.Module, call: Any, args: Args, kwargs: Kwargs
    ) -> None:
        def alias(x: Tensor) -> Tensor:
            with mode.paused():
                block.made.append(weakref.ref(own := plain(x)))
            inputs.append((x, weakref.ref(own)))
            return own

        inputs: list[tuple[Tensor, weakref.ref[Tensor]]] = []
        self.watched, self._inputs = block, inputs
        try:
            with mode.aside(watching=True):
                result = _run(module, call, args, kwargs, alias)
        finally:
            self.watched, self._inputs = None, []
        with mode.aside():
            parts = result if type(result) is tuple else (result,)
            if not all(x is None or (torch.is_tensor(x) and _is_dense(x)) for x in parts):
                self._restart(mode, block)
            block.result = _mapped(lambda x: self._keep(block, x), result)
            block.random = RandomState(mode.device_types)
            del result, parts
            self._check_left(block, module, (args, kwargs))

    def watch(self, mode: Mode, func: Any, args: Args, kwargs: Kwargs) -> Any:
        """Run an operator of the block that is being recorded."""
        block = self.watched
        assert block is not None
        for x in tensors_in((*args, *kwargs.values()) if kwargs else args):
            if id(x) in self._moving or MARK in (tags := x.__dict__):
                self._restart(mode, block)  # it needed tangents, or a stand-in
            if tags:
                self.read(x)
        if func in EXPORTS and args[0].is_floating_point():
            self._refuse(block)
        result = func(*args, **kwargs)
        if args and writes_first_operand(func) and isinstance(target := args[0], Tensor):
            target = target if (base := base_of(target)) is None else base
            outer = next((x for x, own in self._inputs if own() is target), target)
            vars(outer)[LEFT] = self._token, block.name, id(block)
        elif isinstance(result, Tensor):
            if not (args and result is args[0]):
                block.made.append(weakref.ref(result))
        elif isinstance(result, tuple):
            block.made += map(weakref.ref, tensors_in(result))
        return result

    def read(self, x: Tensor) -> None:
        """An operator reads a tensor that a block may have made."""
        if self.recording and (left := vars(x).get(LEFT)):
            token, name, number = left
            if token is self._token and number != id(self.watched):
                self.unskipped.add(name)
                self.safe = False
        if source := vars(x).pop(RESULT, None):
            block, key, value = source
            block.kept[key] = value
            self._check_room()

    def _check_left(self, block: _Block, module: nn.Module, arguments: Any) -> None:
        """A cache or an attribute may hold what a block made, for as long as nothing reads it."""
        left, block.made = [x for ref in block.made if (x := ref()) is not None], []
        if not left:
            return
        held = {_owner(x): x for x in _held_by(arguments)}
        if not all(_owner(x) in held for x in left):
            own = (x for part in module.modules() for x in (vars(part), buffers_of(part)))
            held |= {_owner(x): x for x in _held_by(own, depth=3)}
        if not all(_owner(x) in held for x in left):
            self._refuse(block)
        for x in left:
            vars(x)[LEFT] = self._token, block.name, id(block)

    def _keep(self, block: _Block, x: Tensor) -> Tensor:
        placeholder = make_wrapper(_Placeholder, x.shape, dtype=x.dtype, device=x.device)
        placeholder.prefix = weakref.ref(self)
        block.kept[id(placeholder)] = x.clone()
        return placeholder

    def _hand_over(self, block: _Block, placeholder: Tensor) -> Tensor:
        """A copy that the closure may write to, even under a transform."""
        if (value := block.kept.get(id(placeholder))) is None:
            return placeholder
        copy = value.clone()
        if self.recording:
            vars(copy)[RESULT] = block, id(placeholder), value
        else:
            self._compared[id(copy), 0] = copy, True
        return copy

    def _is_as_recorded(self, block: _Block, inputs: list[Tensor]) -> bool:
        def same(new: Tensor, old: Tensor | None, after_block: bool) -> bool:
            if after_block:
                return type(new) is _Placeholder or (id(new), 0) in self._compared
            if old is not None and (id(new), id(old)) not in self._compared:
                self._compared[id(new), id(old)] = new, torch.equal(plain(new), old)
            return old is None or self._compared[id(new), id(old)][1]

        ready = self.safe and self.fits and self.agreed and len(inputs) == len(block.inputs)
        return ready and all(map(same, inputs, block.inputs, block.after_block))

    def _check_room(self) -> None:
        kept = [x for block in self._blocks.values() for x in (*block.kept.values(), *block.inputs)]
        sizes = list({id(x): x.nbytes for x in kept if x is not None}.values())
        if not self.fits or sum(sizes) - _FREE * max(sizes) > self._room:
            self.fits = False
            for block in self._blocks.values():
                block.kept, block.inputs = {}, []

    def _refuse(self, block: _Block) -> None:
        self.unskipped.add(block.name)
        self.safe = False

    def _restart(self, mode: Mode, block: _Block) -> None:
        self._refuse(block)
        mode.stale = True
        raise StopPass


def _is_dense(x: Tensor) -> bool:
    return x.layout is torch.strided and not x.is_nested


def _run(module: nn.Module, call: Any, args: Args, kwargs: Kwargs, bare: Any = debug_unwrap) -> Any:
    named = {name: _mapped(bare, value) for name, value in kwargs.items()}
    return call(module, *_mapped(bare, args), **named)
