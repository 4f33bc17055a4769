"""Define the error for a closure whose true slope cannot be found."""

import re

import torch

_ADVICE = 'Pass oracle="finite-difference", which needs only values of the loss.'
NO_SLOPE = (
    "The loss has no slope along any parameter. Is it a count, detached, made with `.item()`, or "
    "computed from another model?"
)


class ForwardModeError(RuntimeError):
    """Forward-mode differentiation cannot follow this closure."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause if cause.endswith(_ADVICE) else f"{cause} {_ADVICE}")


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's and MPS's allocators say so only in words."""
    words = re.search(r"can.t allocate memory|not enough memory|out of memory", str(error))
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or bool(words)
