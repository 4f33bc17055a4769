"""Wrap a model's own modules, for one call of the closure.

torch's forward hooks can neither skip a module nor stand outside its other hooks, so these are
attributes of the instance. Nothing outside the model changes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._private import CALL, stock_call

Wrapper = Callable[..., Any]  # takes the usual call, and then its arguments
Change = Callable[[Tensor], Tensor]
_ABSENT = object()


class Stop(BaseException):
    """It ends a call of the closure early.

    The closure's own `except Exception` does not catch it.
    """


class Site(NamedTuple):
    """A site is a module's first input or result, on one in `every` of its calls."""

    module: nn.Module
    is_result: bool = True
    every: int = 1


class Hooks(ExitStack):
    """Whatever is installed through it is removed when it closes. Later wrappers are outer ones."""

    def __init__(self) -> None:
        super().__init__()
        self._replaced: list[tuple[dict[str, Any], str, Any]] = []
        self._changes: dict[Site, list[Change]] = {}
        self.callback(self._restore)

    def set(self, owner: object, name: str, value: Any) -> None:
        attributes = vars(owner)
        self._replaced.append((attributes, name, attributes.get(name, _ABSENT)))
        attributes[name] = value

    def around(self, module: nn.Module, wrapper: Wrapper) -> None:
        """Wrap the module's whole call, its hooks included."""
        self.set(module, CALL, partial(wrapper, vars(module).get(CALL) or stock_call(module)))

    def inside(self, module: nn.Module, wrapper: Wrapper) -> None:
        """Wrap the module's `forward`."""
        self.set(module, "forward", partial(wrapper, module.forward))

    def at(self, site: Site, change: Change) -> None:
        """Replace the tensor at `site` by `change` of it, after the changes added earlier."""
        if site not in self._changes:
            self._changes[site] = []
            self.around(site.module, partial(_changing, site, self._changes[site], count(1)))
        self._changes[site].append(change)

    def _restore(self) -> None:
        for attributes, name, value in reversed(self._replaced):
            if value is _ABSENT:
                del attributes[name]
            else:
                attributes[name] = value
        self._replaced, self._changes = [], {}


def _changing(
    site: Site, changes: list[Change], calls: Any, call: Any, /, *args: Any, **kwargs: Any
) -> Any:
    if next(calls) % site.every:
        return call(*args, **kwargs)
    if site.is_result:
        return with_first(call(*args, **kwargs), changes)
    return call(*with_first(args, changes), **kwargs)


def with_first(value: Any, changes: list[Change]) -> Any:
    """Return a tensor after these changes, or a tuple or a list with its first item so changed."""
    x = value if isinstance(value, Tensor) else value[0]
    for change in changes:
        x = change(x)
    return x if isinstance(value, Tensor) else type(value)([x, *value[1:]])


def first_tensor(value: Any) -> Tensor | None:
    """Return the floating-point tensor that a `Site` would find in a result or in arguments."""
    if type(value) in (tuple, list) and value:
        value = value[0]
    return value if isinstance(value, Tensor) and value.is_floating_point() else None
