"""Hold what a closure detaches at its values from before the step, as its gradient assumes.

GRPO divides a token's probability by a detached copy of itself. Left alone, every trial would find
a ratio of 1, and the loss that it began with.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._private import in_autograd_function, tree_map_only
from .hooks import Hooks, Site
from .replay import without_activations

_STOPS = {"detach", "detach_", "item", "tolist", "numpy", "__float__"}
_CURRENT = ContextVar["Constants"]("constants")


class Constants:
    """The first call that it is installed in records the values, and later ones get them back."""

    def __init__(self, sites: list[Site]) -> None:
        self._sites, self.values = sites, list[Tensor]()
        self._replayed: Iterator[Tensor] | None = None
        self._has_run = False

    def install(self, hooks: Hooks) -> None:
        """The call must have autograd on, so that the closure's own `no_grad` shows."""
        self._replayed = iter(self.values) if self._has_run else None
        self._has_run = True
        hooks.enter_context(without_activations())
        hooks.callback(_CURRENT.reset, _CURRENT.set(self))
        for site in self._sites:
            hooks.at(site, self._follow)

    def _follow(self, x: Tensor) -> Tensor:
        return x.as_subclass(_Followed) if torch.is_grad_enabled() else self.hold(x)

    def hold(self, x: Tensor) -> Tensor:
        with torch.inference_mode(False):
            x = x.as_subclass(Tensor).detach()
            if self._replayed is None:
                self.values.append(x.clone())
                return x
            old = next(self._replayed, x)
            return old.clone() if old.shape == x.shape else x  # or the closure took another branch


class _Followed(Tensor):
    """This is a result of the model, or anything that the closure has computed from one."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, constants = getattr(func, "__name__", ""), _CURRENT.get(None)
        is_data = func == Tensor.data.__get__  # type: ignore[attr-defined]
        is_stop = is_data or name in _STOPS or not (torch.is_grad_enabled() or name == "__get__")
        if constants is None or not is_stop or in_autograd_function():
            return super().__torch_function__(func, types, args, kwargs)
        args, kwargs = tree_map_only(_Followed, constants.hold, (args, kwargs or {}))
        return func(*args, **kwargs)
