"""What the oracle says when it cannot give a true slope."""

from __future__ import annotations

import re

import torch

_ADVICE = 'Pass oracle="finite-difference", which needs only values of the loss.'
_NO_MEMORY = re.compile(r"can.t allocate memory|not enough memory|out of memory")


class ForwardModeError(RuntimeError):
    """Forward-mode differentiation cannot follow this closure."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause if cause.endswith(_ADVICE) else f"{cause} {_ADVICE}")

    @staticmethod
    def of_surrogate(name: str) -> ForwardModeError:
        return ForwardModeError(
            f"The `backward` of `{name}` is not the derivative of its `forward`, and it has no "
            "forward-mode rule. Give it one with `torch_subucb.register_rule`."
        )

    @staticmethod
    def of_experts(name: str) -> ForwardModeError:
        return ForwardModeError(
            f"`{name}` holds a router and its experts in one kernel. At this precision, any "
            "difference large enough to show sends tokens to other experts, so it has no true "
            "slope. Run it in float32, or give it a rule with `torch_subucb.register_rule`."
        )

    @staticmethod
    def of_constant(blocker: str | None) -> ForwardModeError:
        guess = "Is it computed from another model, or outside the closure?"
        cause = f": {blocker}." if blocker else f". {guess}"
        return ForwardModeError(f"The loss has no slope along any parameter{cause}")


def explain_unrouted(error: BaseException) -> None:
    """Where `Function.apply` is in C++, as in torch 2.16, one bound earlier is not seen."""
    if re.search(r"override the setup_context|implement the jvp function", str(error)):
        error.add_note(
            "If that function's `apply` was bound to a name earlier, call it as `Name.apply(...)` "
            "instead, so that torch-subucb can follow it."
        )


class HiddenUseError(ForwardModeError):
    """A parameter was read where no stand-in for it can be substituted."""

    @staticmethod
    def of(shape: tuple[int, ...]) -> HiddenUseError:
        return HiddenUseError(
            f"A parameter of shape {shape} reaches the loss by a route that cannot be "
            "intercepted: a tensor computed from it outside the closure, TorchScript, a C++ "
            "extension or another thread. Move that computation into the closure as plain PyTorch."
        )


class StopPass(BaseException):
    """Ends a pass early. A closure's own `except Exception` does not catch it."""


class Resurvey(StopPass):
    """A pass has met something that the findings do not cover."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return bool(_NO_MEMORY.search(str(error)))  # the CPU's and MPS's allocators


def is_captured_write(error: BaseException) -> bool:
    """`jvp` refuses to write to a tensor that was made outside it."""
    return "mutate a captured Tensor" in str(error)
