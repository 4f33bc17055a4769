"""Signs that blocks cannot be skipped, which comparing the losses would miss."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import StemError
from ..tracing.constants import is_marked
from ..tracing.generators import RandomState
from ..tracing.interceptor import METADATA, Args, Kwargs
from .blocks import tensors_in


class Inspector(TorchFunctionMode):
    """Raises `StemError` at any of them. `moving` holds the ids of the parameters that move."""

    def __init__(self, moving: Collection[int]) -> None:
        super().__init__()
        self._moving, self._input = moving, 0
        self._fresh: list[weakref.ref[Tensor]] = []  # the latest block's result
        self._spent: list[weakref.ref[Tensor]] = []  # those that a next block has read

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Args = (), kwargs: Kwargs | None = None
    ) -> Any:
        """A block may read what it neither holds nor is passed, as through a hook."""
        for x in () if func in METADATA else tensors_in((args, kwargs)):
            if id(x) in self._moving or (is_marked(x) and id(x) != self._input):
                raise StemError
        return func(*args, **kwargs or {})

    @contextmanager
    def block(self, x: Tensor) -> Iterator[None]:
        """Skipping a block moves only torch's generators on."""
        self._input, before = id(x), RandomState(())
        with self:
            yield
        if before.drew_outside_torch():
            raise StemError

    def returned(self, *results: Any) -> None:
        self._fresh = [weakref.ref(x) for x in results if isinstance(x, Tensor)]

    def next_block(self, x: Tensor, *, from_stem: bool) -> None:
        """Whoever holds on to hidden states wants them, even if the loss does not."""

        def held() -> bool:
            return any((own := ref()) is not None and own is not x for ref in self._spent)

        self._spent += self._fresh * from_stem
        if held():
            gc.collect()
            if held():
                raise StemError
