"""The global generators: snapshots for the closure, and spare ones for other threads."""

from __future__ import annotations

import random
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._private import target_of

KERNEL_THREADS = "subucb-kernel"
# Their threads only show progress or move data, and run no code of the user's.
_HELPERS = ("tqdm", "multiprocessing.queues", "torch.utils.data._utils.pin_memory", "tensorboard")
_FUNCTIONS = "rand randn randint randperm bernoulli multinomial normal poisson"
_METHODS = "uniform_ normal_ random_ bernoulli_ exponential_"


class TorchState:
    """Of the CPU, and of all devices of these types: frozen layers may lie on any of them."""

    def __init__(self, device_types: Iterable[str]) -> None:
        self._cpu = torch.get_rng_state()
        backends = [torch.get_device_module(kind) for kind in device_types if kind != "cpu"]
        self._devices = [
            (backend, index, backend.get_rng_state(index))
            for backend in backends
            for index in range(backend.device_count())
        ]

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        for backend, index, state in self._devices:
            backend.set_rng_state(state, index)


class RandomState(TorchState):
    """Python's and NumPy's too."""

    def __init__(self, device_types: Iterable[str]) -> None:
        super().__init__(device_types)
        self._python, self._numpy = random.getstate(), np.random.get_state()  # noqa: NPY002

    def restore(self) -> None:
        super().restore()
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002

    def restore_changes(self, before: RandomState) -> None:
        """Leave alone each generator that was no different `before`."""
        if self._python != before._python:
            random.setstate(self._python)
        if not all(map(np.array_equal, self._numpy, before._numpy)):
            np.random.set_state(self._numpy)  # noqa: NPY002
        if self._devices or not torch.equal(self._cpu, before._cpu):
            super().restore()


class _Draw:
    """Stands in for a random function, and equals it: torch keeps such functions in sets."""

    def __init__(self, draws: _SpareDraws, original: Callable[..., Any], spare: Any) -> None:
        self._draws, self._original, self._spare = draws, original, spare
        update_wrapper(self, original)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        other = self._draws.owner not in (None, threading.get_ident())
        return (self._spare if other else self._original)(*args, **kwargs)

    def __get__(self, tensor: Tensor | None, _: type) -> Any:
        return self if tensor is None else partial(self, tensor)

    def __eq__(self, other: object) -> bool:
        return other is self or other is self._original

    def __hash__(self) -> int:
        return hash(self._original)


class _SpareDraws:
    """A data loader's thread would otherwise draw the same numbers again after each rewind."""

    def __init__(self) -> None:
        self.owner: int | None = None  # the thread whose closure is running
        self._placed: list[list[tuple[Any, str, Any]]] = []  # by open call, with the originals
        self._torch = torch.Generator().manual_seed(random.SystemRandom().getrandbits(63))
        self._draws: dict[Any, dict[str, _Draw]] = {}
        for module, spare in ((random, random.Random()), (np.random, np.random.RandomState())):
            self._draws[module] = {
                name: _Draw(self, original, getattr(spare, name))
                for name, original in vars(module).items()
                if type(getattr(original, "__self__", None)) is type(spare) and hasattr(spare, name)
            }
        for owner, names in ((torch, _FUNCTIONS), (Tensor, _METHODS)):
            stock = {name: getattr(owner, name) for name in names.split()}
            self._draws[owner] = {
                name: _Draw(self, original, partial(self._torch_draw, original))
                for name, original in stock.items()
            }

    def _torch_draw(self, draw: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        devices = [x.device for x in args if isinstance(x, Tensor)]
        device = kwargs.get("device") or next(iter(devices), None) or torch.get_default_device()
        if kwargs.get("generator") is None and torch.device(device).type == "cpu":
            kwargs["generator"] = self._torch
        return draw(*args, **kwargs)

    @contextmanager
    def for_other_threads(self) -> Iterator[None]:
        """Whatever is installed within it is taken out again."""
        earlier, self.owner = self.owner, threading.get_ident()
        self._placed.append([])
        try:
            yield
        finally:
            self.owner = earlier
            for owner, name, original in self._placed.pop():
                delattr(owner, name) if original is None else setattr(owner, name, original)

    def install(self, threads: Iterable[threading.Thread]) -> None:
        """If one of these may draw. A function that someone else has replaced is left alone."""
        if not any(map(_may_draw, threads)):
            return
        for owner, draws in self._draws.items():
            for name, draw in draws.items():
                if getattr(owner, name) is draw.__wrapped__:  # type: ignore[attr-defined]
                    self._placed[-1].append((owner, name, vars(owner).get(name)))
                    setattr(owner, name, draw)


def _may_draw(thread: threading.Thread) -> bool:
    code = getattr(target_of(thread), "__module__", None) or type(thread).__module__
    helps = code.startswith(_HELPERS) or thread.name.startswith(KERNEL_THREADS)
    return thread is not threading.current_thread() and not helps


SPARE_DRAWS = _SpareDraws()
