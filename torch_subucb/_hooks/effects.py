"""Put back the side effects of a call: random generators, and modules' buffers."""

from __future__ import annotations

import random
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from .._private import buffers_of, version_of, without_transforms
from .._tensors import is_packed


class RandomState:
    """It saves the generators of Python, NumPy and torch, on all devices of these types."""

    def __init__(self, device_types: Iterable[str]) -> None:
        self._python, self._numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        self._cpu = torch.get_rng_state()
        backends = [torch.get_device_module(kind) for kind in device_types if kind != "cpu"]
        self._devices = [
            (backend, index, backend.get_rng_state(index))
            for backend in backends
            for index in range(backend.device_count())
        ]

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002
        torch.set_rng_state(self._cpu)
        for backend, index, state in self._devices:
            backend.set_rng_state(state, index)


class Loan:
    """A loan gives a module copies of its buffers for one call.

    Its plain attributes go with them, since those often say what a buffer holds. Long-context RoPE
    notes the length for which it has computed its frequencies.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module, self._buffers = module, buffers_of(module)
        self._before, self._attributes = dict(self._buffers), _plain_attributes(module)
        self._copies = {
            name: x.clone()
            for name, x in self._before.items()
            if x is not None and not is_packed(x) and x.is_contiguous() and not x.is_meta
        }
        self._buffers.update(self._copies)

    def take_back(self) -> None:
        self._after, self._new_attributes = dict(self._buffers), _plain_attributes(self._module)
        self._buffers.clear()
        self._buffers.update(self._before)
        for name in self._new_attributes.keys() - self._attributes.keys():
            del vars(self._module)[name]
        vars(self._module).update(self._attributes)

    def keep(self) -> None:
        """Give the module what that call wrote."""
        for name, value in self._after.items():
            old: Any = self._before.get(name)
            if value is not self._copies.get(name) or value is None:
                self._buffers[name] = value if value is old else _bare(value)
            elif self._module.training or version_of(debug_unwrap(value)):  # batch norm hides it
                with torch.inference_mode(old.is_inference()), torch.no_grad():
                    old.copy_(_bare(value))
        for name, value in self._new_attributes.items():
            if value is not self._attributes.get(name):
                vars(self._module)[name] = _bare(value)


def _plain_attributes(module: nn.Module) -> dict[str, Any]:
    plain = Tensor | int | float | None
    return {
        name: value
        for name, value in vars(module).items()
        if name != "gradient_checkpointing" and name[0] != "_" and isinstance(value, plain)
    }


def _bare(value: Any) -> Any:
    with without_transforms():
        return debug_unwrap(value).detach() if isinstance(value, Tensor) else value


class Interrupts:
    """Ctrl-C acts at once while the closure runs. At other times it waits for the step's end."""

    def __init__(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        self._handler: Any = signal.getsignal(signal.SIGINT) if is_main else None
        self._pending: list[tuple[Any, ...]] = []

    def defer(self) -> None:
        if callable(self._handler):
            signal.signal(signal.SIGINT, lambda *args: self._pending.append(args))

    def allow(self) -> None:
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._handler)
            if self._pending:
                self._handler(*self._pending.pop())

    @contextmanager
    def allowed(self) -> Iterator[None]:
        try:
            self.allow()
            yield
        finally:
            self.defer()
