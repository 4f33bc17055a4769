"""What the oracle says when it cannot give a true slope."""

from __future__ import annotations

_ADVICE = 'Pass oracle="finite-difference", which needs only values of the loss.'


class ForwardModeError(RuntimeError):
    """Forward-mode differentiation cannot follow this closure."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause if cause.endswith(_ADVICE) else f"{cause} {_ADVICE}")

    @staticmethod
    def of_function(name: str) -> ForwardModeError:
        return ForwardModeError(
            f"The autograd function `{name}` has no forward-mode rule, and its `backward` is not "
            "the derivative of PyTorch operators in its `forward`. Give it `setup_context` and "
            "`jvp`."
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


class StemError(Exception):
    """The closure's early blocks cannot be treated as a stem. The step starts again without one."""
