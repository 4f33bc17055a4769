"""Call a closure several times, each time as though it were the first."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.nn.modules import module as modules
from torch.overrides import TorchFunctionMode

from .._directions.batch import Params
from .._heap import make_room
from .._private import tree_map_only
from .._ranks import Ranks
from .._tensors import is_autocast, tensors_in
from .closures import BackwardCalls, Closure, count_targets, scalar_loss, shifts_labels, split_count
from .effects import Interrupts, Loan, RandomState
from .hooks import Hooks, Stop
from .model import Model

Install = Callable[[Hooks], Any]
_TURN = threading.RLock()  # the generators belong to the process, so threads take turns


class Replay:
    """This is the context of one step. Every call finds the same generators and buffers.

    `finish` applies the first call's changes to those. Without it, the step leaves no trace.
    """

    def __init__(self, closure: Closure, params: Params, model: Model, ranks: Ranks) -> None:
        self._closure, self.params, self.model, self.ranks = closure, params, model, ranks
        self.device_types = {param.device.type for param in params.values()}
        self.device = next(iter(params.values())).device
        kinds = filter(is_autocast, self.device_types)
        self._autocast = {kind: torch.get_autocast_dtype(kind) for kind in kinds}
        self.calls = 0
        self.notes: list[str] = []  # of what is slow or left out; each is a warning, given once
        self.remarks: list[str] = []  # likewise, of what users need not act on
        self.detour: str | None = None
        self._first: tuple[RandomState, list[Loan]] | None = None

    def __enter__(self) -> Self:
        self._interrupts = Interrupts()
        self._interrupts.defer()
        _TURN.acquire()
        self._before = self._left = RandomState(self.device_types)
        return self

    def __exit__(self, *_: Any) -> None:
        self._left.restore()
        _TURN.release()
        self._interrupts.allow()

    def finish(self, *, buffers: bool = True) -> None:
        if self._first is not None:
            self._left, loans = self._first
            for loan in loans if buffers else ():
                loan.keep()

    def call(self, install: Install | None = None, *, grad: bool = False) -> Tensor:
        """Return this rank's loss, with the hooks that `install` adds."""
        if not self.model.is_known and self.ranks.size > 1:
            self.look()  # ranks are weighed by hooks on the model
        return self._call(install, grad=grad, looks=not self.model.is_known, counts=True)

    def run(self, install: Install, *, grad: bool = False) -> None:
        """Call the closure for what its hooks see. They may raise `Stop`."""
        with self.ranks.together(), suppress(Stop):
            self._call(install, grad=grad)

    def look(self, install: Install | None = None, *, grad: bool = False) -> Tensor:
        """Find the closure's modules anew. With `grad`, find whether it switches autograd off."""
        with self.ranks.together(), without_activations():
            return self._call(install, grad=grad, looks=True).detach()

    def trace(self, install: Install) -> Tensor:
        """Return a loss whose graph can be read, but not run."""
        with self.ranks.together(), without_activations():
            return self._call(install, grad=True)

    def _call(
        self, install: Install | None, *, grad: bool, looks: bool = False, counts: bool = False
    ) -> Tensor:
        self.calls += 1
        self._before.restore()
        loans, targets = dict[nn.Module, Loan](), list[int]()
        with torch.inference_mode(False), torch.set_grad_enabled(grad), Hooks() as hooks:
            self._set_up(hooks)
            if looks:
                self.model.forget(self.params.values())
            self._prepare(hooks, loans)
            follows = not looks and (grad or bool(self.model.lacks_grad))
            if follows or self.ranks.size > 1:
                for entry in self.model.entries:
                    hooks.around(
                        entry, partial(self._enter, entry, hooks, targets, grad and not looks)
                    )
            if install is not None:
                install(hooks)
            if looks:
                _Look(self, hooks, partial(self._prepare, hooks, loans))
            backward = BackwardCalls(self.params.values())
            if looks or self.model.calls_backward:
                hooks.enter_context(backward)
            with self._interrupts.allowed():
                result, count = split_count(self._closure())
            # A closure that calls `backward` may return a number that has lost its graph.
            loss = sum(backward.losses[1:], backward.losses[0]) if backward.losses else result
            loss = scalar_loss(loss)
        if looks:
            self.model.is_known, self.model.calls_backward = True, bool(backward.losses)
        self.ranks.count = sum(targets or [1]) if count is None else count
        if counts and self._first is None:
            self._first = RandomState(self.device_types), list(loans.values())
        return loss

    def _set_up(self, hooks: Hooks) -> None:
        """Bring back the caller's autocast, without the cache that would hold earlier weights."""
        torch.clear_autocast_cache()
        hooks.callback(torch.clear_autocast_cache)
        hooks.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        for kind, dtype in self._autocast.items():
            hooks.enter_context(torch.autocast(kind, dtype))
        hooks.enter_context(torch.compiler.set_stance("force_eager"))

    def _prepare(self, hooks: Hooks, loans: dict[nn.Module, Loan]) -> None:
        self.model.prepare(hooks)
        for module in self.model.with_buffers:
            if module not in loans:
                loans[module] = Loan(module)
                hooks.callback(loans[module].take_back)

    def _enter(self, entry: nn.Module, hooks: Hooks, targets: list[int], grad: bool, call: Any,
               /, *args: Any, **kwargs: Any) -> Any:  # fmt: skip
        """Count the batch's targets, and let autograd into a closure that was written for MeZO."""
        if self.ranks.size > 1:
            batch = kwargs if "labels" in kwargs else [*args, *kwargs.values()]
            targets.append(count_targets(batch, shifted=shifts_labels(entry)))
        if self.model.lacks_grad and self.model.is_known:
            # This lasts until the closure ends, so that its loss has a graph.
            if torch.is_inference_mode_enabled():
                hooks.enter_context(torch.inference_mode(False))
            torch.set_grad_enabled(grad)
        args, kwargs = _ordinary(args, kwargs) if grad else (args, kwargs)
        return call(*args, **kwargs)


def _ordinary(*values: Any) -> Any:
    """Copy the tensors that were made in inference mode, since autograd cannot save those."""
    if not any(x.is_inference() for x in tensors_in(values)):
        return values
    return tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x, values)


def without_activations() -> saved_tensors_hooks:
    return saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0))


class _Look(TorchFunctionMode):
    """A look finds the modules that run, and which of them read each parameter."""

    def __init__(self, replay: Replay, hooks: Hooks, prepare: Callable[[], None]) -> None:
        super().__init__()
        self._model, self._prepare, self._thread = replay.model, prepare, threading.get_ident()
        self._device = replay.device
        self._indices = {id(param): index for index, param in replay.params.items()}
        self._running: list[nn.Module] = []
        self._is_indexing = False
        if torch.is_grad_enabled():
            self._model.lacks_grad = True  # until a parameter is read with autograd on
        hooks.enter_context(modules.register_module_forward_pre_hook(self._enter))
        hooks.enter_context(modules.register_module_forward_hook(self._leave, always_call=True))
        hooks.enter_context(self)

    def _enter(self, module: nn.Module, args: Any) -> Any:
        if threading.get_ident() != self._thread:
            return None
        model, running = self._model, self._running
        if module not in model.names and [*module.parameters(), *module.buffers()]:
            self._is_indexing = True
            model.add(module)
            self._prepare()
            self._is_indexing = False
        if module not in model.names:
            model.unowned[module] = None
        elif not running:
            model.entries[module] = None
        running.append(module)
        if module in model.blocks:
            model.ran[module] = None
            make_room(self._device)
        is_kernel = module in model.linear and model.linear[module].is_kernel
        return tree_map_only(Tensor, Tensor.detach, args) if is_kernel else None

    def _leave(self, *_: Any) -> None:
        if threading.get_ident() == self._thread:
            self._running.pop()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.is_grad_enabled() and not self._is_indexing:
            args, kwargs = _ordinary(args, kwargs)
        result = func(*args, **kwargs or {})
        if self._is_indexing or not tensors_in([result]):
            return result
        for x in tensors_in((args, kwargs)):
            if id(x) in self._indices:
                reader = self._running[-1] if self._running else None
                self._model.readers.setdefault(self._indices[id(x)], set()).add(reader)
                if torch.is_grad_enabled() and self._model.lacks_grad:
                    self._model.lacks_grad = False
        return result
