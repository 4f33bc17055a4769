"""Run a closure at the speed of inference, where no operator needs to be seen."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..allocator import make_room
from .interceptor import Interceptor
from .layout import Linear
from .patches import in_this_thread


class Bare(Interceptor):
    """For weights that were moved in place."""

    def __init__(self, *, sees_layers: bool) -> None:
        super().__init__({})
        self._sees_layers = sees_layers

    def see_linear(self, x: Tensor, weight: Tensor) -> None:
        """Told of each `F.linear`, if it `sees_layers`."""
        make_room(Linear(x, weight, None, transposed=False).output_bytes, x.device)

    @contextmanager
    def active(self) -> Iterator[None]:
        original = F.linear

        def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
            if self.away:
                return original(input, weight, bias)
            self.see_linear(input, weight)
            if input.ndim > 2 and not input.is_contiguous():  # as the interceptor has it
                input = input.contiguous()
            return original(input, weight, bias)

        def backward(loss: Tensor, *_: Any, **__: Any) -> None:
            self.backward_losses.append(loss)

        with ExitStack() as stack:
            stack.enter_context(in_this_thread(Tensor, "backward", backward))
            stack.enter_context(in_this_thread(Tensor, "retain_grad", lambda _: None))
            stack.enter_context(in_this_thread(torch.autograd, "backward", lambda *_, **__: None))
            if self._sees_layers:
                stack.enter_context(in_this_thread(F, "linear", linear))
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(torch.no_grad())
            yield
