"""What the mode and its rules tell a pass. By default nothing comes of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch.nn.functional as F
from torch import Tensor, nn

from ..duals import Args, Kwargs
from ..kernels.examine import Verdict
from ..kernels.opaque import Opaque
from ..linear import Linear
from ..rules import Stage

if TYPE_CHECKING:
    from ..mode import Mode


class Handler:
    """The purpose of one call of a closure."""

    stage = Stage.ALWAYS  # the rules that apply
    follows = False  # whether it follows how the loss depends on the parameters
    surveys = False  # whether autograd's graph shows that, everywhere
    swaps = True  # whether parameters need stand-ins

    def parameter(self, mode: Mode, index: int) -> Tensor:
        """What an operator gets in its place."""
        return mode.params[index].detach()

    def unmoved(self, mode: Mode, index: int) -> Tensor:
        """The parameter as it was when the step began."""
        return mode.params[index].detach()

    def attached(self, mode: Mode, tensor: Tensor) -> Tensor:
        """What an operator gets for any other tensor that requires grad."""
        mode.leaves(tensor)
        return tensor.detach()

    def linear(self, mode: Mode, layer: Linear) -> Tensor:
        return layer(*mode.swap((layer.x, layer.weight, layer.bias)))

    def fused_linear(self, mode: Mode, layer: Linear, call: Opaque) -> Any:
        """The result of a function that may hold the output layer, or NotImplemented.

        The operands of `call` are the closure's own.
        """
        return NotImplemented

    def embedding(self, mode: Mode, ids: Tensor, weight: Tensor, padding: int | None) -> Tensor:
        return F.embedding(mode.swap(ids), mode.swap(weight), padding)

    def attention(self, call: Kwargs) -> None:
        """`call` holds the arguments of `scaled_dot_product_attention`."""

    def other_layer(self, mode: Mode, args: Args) -> Args:
        """The inputs of a hidden layer that is not linear."""
        return args

    def opaque(self, mode: Mode, call: Opaque, verdict: Verdict) -> Any:
        """The result of code that is not a linear layer, and that torch cannot differentiate."""
        return call.constant() if not mode.moving else call.with_floats(lambda x: x)

    def blocked(self, mode: Mode, how: str, value: Any) -> None:
        """No tangent of `value` survives this operator."""

    def after(
        self, mode: Mode, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any
    ) -> Any:
        """What the closure gets for any operator's result."""
        return result

    def block(self, mode: Mode, module: nn.Module, args: Args) -> None:
        """A block is about to run, or to be skipped."""

    def enter(self, mode: Mode, module: nn.Module) -> None:
        """A module is about to run."""

    def leave(self, mode: Mode, result: Any) -> Any:
        """What the closure gets for the result of the module of the last frame."""
        return result

    def is_early(self) -> bool:
        """Whether this pass through the model has yet to reach a hidden layer that trains."""
        return False

    def ignores(self, block: nn.Module) -> bool:
        """Whether a block may run unseen, at the speed of inference."""
        return False
