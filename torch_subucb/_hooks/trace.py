"""Record one call of the closure: its modules' calls, and autograd's graph between them.

The graph is given no activations. It is read, and never run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import CheckpointFunction

from .._affine import AffineMap
from .._forward_mode.user_rules import USER_RULES
from .._heap import make_room
from .._tensors import tensors_in
from .hooks import Hooks, first_tensor
from .replay import Replay
from .structure import note_course

Node = Any  # of autograd's graph
_SUMS = {"add", "add_", "__add__", "__iadd__", "__radd__"}
_PRODUCTS = {"mul", "mul_", "__mul__", "__imul__", "__rmul__"}
_QUOTIENTS = {"div", "div_", "__truediv__", "__itruediv__"}
_COPIES = {"view", "reshape", "view_as", "contiguous", "clone", "to", "type_as", "float", "dropout"}
_COPIES |= {"__getitem__"}  # unless it leaves something out
_BLOCKED = (
    "No derivative passes through `{}`, so it is a constant, as it is to backprop. If it is a "
    "frozen linear layer, give it `in_features` and `out_features`. Otherwise give it a `backward`."
)


@dataclass(eq=False)
class Call:
    module: nn.Module
    parent: Call | None
    source: Node  # of its first input
    source_shape: tuple[int, ...]
    has_grad: bool
    result: Node = None
    shape: tuple[int, ...] = ()
    is_lookup: bool = False  # in an embedding whose table is computed from parameters

    def ancestry(self) -> list[Call]:
        """Return itself, and the calls that it is part of, from the innermost."""
        return [self, *(self.parent.ancestry() if self.parent else ())]


class Trace(TorchFunctionMode):
    """As a mode, it notes what autograd's nodes do not say: which are sums, and which only copy."""

    def __init__(self, replay: Replay) -> None:
        super().__init__()
        self.calls: list[Call] = []  # in the order they ended
        self.sums: dict[Node, tuple[Node, Node]] = {}  # of two tensors of one size
        self.copies: dict[Node, tuple[Node, float]] = {}  # of a node, times a positive number
        self.opaque: list[Node] = []  # of modules with a forward-mode rule, and no backward
        self._blockers: dict[Node, nn.Module] = {}  # those with neither
        self.course: set[Any] = set()
        self.has_reentrant = False
        self._model, self._running = replay.model, list[Call]()
        self._device = replay.device
        self._anchor = torch.zeros((), device="cpu", requires_grad=True)
        self.loss = replay.trace(self._install)
        sources = (call.source for call in self.calls if call.module in self._model.linear)
        hidden = walk(sources, parents_of) if self._blockers else ()
        blockers = [module for node, module in self._blockers.items() if node in hidden]
        if blockers:
            replay.notes.append(_BLOCKED.format(self._model.name(blockers[0])))

    def _install(self, hooks: Hooks) -> None:
        for module in self._model.names.keys() - self._model.in_linear:
            if module in self._model.linear:
                hooks.around(module, partial(self._linked, module))
            hooks.around(module, partial(self._record, module))
        for block in self._model.blocks:
            hooks.inside(block, self._past_hooks)
        note_course(hooks, self._model.entries, self.course)
        inline_checkpoints(hooks, partial(setattr, self, "has_reentrant", True))
        hooks.enter_context(self)

    def _linked(self, module: nn.Module, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Give a linear module's result a node, though it is frozen or a kernel."""
        linear = self._model.linear[module]
        y = linear.crossed(call, *args, **kwargs) if linear.is_kernel else call(*args, **kwargs)
        if not isinstance(y, Tensor) or y.requires_grad or not y.is_floating_point():
            return y
        return AffineMap.apply(y, lambda y: y, None, None, self._anchor)

    def _past_hooks(self, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        """The stream goes on through a block's hooks. FSDP's pass it through a function."""
        make_room(self._device)
        x, call = first_tensor(args), self._running[-1]
        node = x.grad_fn if x is not None and x.shape == call.source_shape else None
        if node is not None and call.source not in (None, node):
            self.copies.setdefault(node, (call.source, 1.0))
        return forward(*args, **kwargs)

    def _record(self, module: nn.Module, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        x, parent = first_tensor(args), self._running[-1] if self._running else None
        source, shape = (None, ()) if x is None else (x.grad_fn, x.shape)
        self._running.append(record := Call(module, parent, source, shape, torch.is_grad_enabled()))
        try:
            result = call(*args, **kwargs)
        finally:
            self._running.pop()
        self.calls.append(record)
        if isinstance(result, Tensor) and x is not None and self._is_blocked(record, x, result):
            if type(module) in USER_RULES:
                result = AffineMap.apply(result, lambda y: y, None, None, x)
                self.opaque.append(result.grad_fn)
            elif len(tensors_in((args, kwargs))) == 1:  # RoPE takes one only for its dtype
                result = AffineMap.apply(result, lambda y: y, None, None, self._anchor)
                self._blockers[result.grad_fn] = module
        if (y := first_tensor(result)) is not None:
            record.result, record.shape = y.grad_fn, y.shape
        return result

    def _is_blocked(self, call: Call, x: Tensor, y: Tensor) -> bool:
        """Return whether the module has lost a graph, and is more than a stop-gradient."""
        if y.requires_grad or not (call.has_grad and y.is_floating_point()):
            return False
        had_graph = x.requires_grad or any(own.requires_grad for own in call.module.parameters())
        return had_graph and y.shape[:-1] == x.shape[:-1] and not y.equal(x)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in ("numpy", "__array__"):  # it may have a graph only because of `_linked`
            return func(args[0].detach(), *args[1:], **kwargs)
        if name not in _SUMS | _PRODUCTS | _QUOTIENTS | _COPIES and func is not F.embedding:
            return func(*args, **kwargs)
        operands = [(x.grad_fn, x.numel()) for x in args[:2] if isinstance(x, Tensor)]
        result = func(*args, **kwargs)
        node = getattr(result, "grad_fn", None)
        if node is None or not operands or node is operands[0][0]:
            return result
        whole = [source for source, size in operands if size == result.numel()]
        if func is F.embedding:
            if self._running and operands[-1][0] is not None:
                self._running[-1].is_lookup = True
        elif name in _SUMS and len(whole) == 2 and result.ndim > 1:
            self.sums[node] = whole[0], whole[1]
        elif name in _SUMS | _COPIES and whole and result.ndim:
            self.copies[node] = whole[0], 1.0
        elif name not in _SUMS and len(args) == 2 and (factor := _constant(args[1])) > 0:
            self.copies[node] = operands[0][0], factor if name in _PRODUCTS else 1 / factor
        return result


def _constant(value: Any) -> float:
    """Return the value of a number, or of a tensor that is one with no graph. Otherwise 0."""
    if type(value) in (Tensor, nn.Parameter) and value.numel() == 1 and not value.requires_grad:
        value = value.item() if debug_unwrap(value) is value else 0
    return value if type(value) in (int, float) else 0


def inline_checkpoints(hooks: Hooks, noted: Callable[[], None] = lambda: None) -> None:
    """Run a reentrant checkpoint's function plainly, since it would hide that function's graph."""

    def apply(function: Callable[..., Any], _: bool, *args: Any) -> Any:
        noted()
        return function(*args)

    if "apply" not in vars(CheckpointFunction):
        CheckpointFunction.apply = apply  # type: ignore[method-assign]
        hooks.callback(delattr, CheckpointFunction, "apply")


def walk(starts: Iterable[Node], onward: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """Return the nodes that can be reached from `starts`, those included."""
    seen, pending = set(), list(starts)
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(onward(node))
    return seen


def parents_of(node: Node) -> list[Node]:
    return [parent for parent, _ in node.next_functions if parent is not None]
