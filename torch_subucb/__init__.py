"""Fine-tune language models with no backward pass through their depth.

No gradient passes from one sublayer into another, and a kernel needs no backward of its own.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._extras import require

if TYPE_CHECKING:
    from ._derivatives import directional_derivatives
    from ._errors import ForwardModeError
    from ._forward_mode.user_rules import register_rule
    from ._gguf.export import save_gguf
    from ._gguf.model import load_gguf
    from ._optimizer.description import Description
    from ._optimizer.subspace_ucb import SubspaceUCB
    from ._rewards import RewardError, reinforce
    from ._rules.report import StepReport
    from ._served.blockwise import BlockwiseLoss
    from ._served.lora import add_lora
    from ._served.quantize import quantize
    from ._served.targets import linear_targets
    from .solvers import least_squares, minimize

__version__ = "0.1.0"
__all__ = [
    "BlockwiseLoss",
    "Description",
    "ForwardModeError",
    "RewardError",
    "StepReport",
    "SubspaceUCB",
    "add_lora",
    "directional_derivatives",
    "least_squares",
    "linear_targets",
    "load_gguf",
    "minimize",
    "quantize",
    "register_rule",
    "reinforce",
    "save_gguf",
]
_HOMES = {
    "BlockwiseLoss": "._served.blockwise",
    "load_gguf": "._gguf.model",
    "save_gguf": "._gguf.export",
    "Description": "._optimizer.description",
    "ForwardModeError": "._errors",
    "StepReport": "._rules.report",
    "SubspaceUCB": "._optimizer.subspace_ucb",
    "directional_derivatives": "._derivatives",
    "least_squares": ".solvers",
    "minimize": ".solvers",
    "add_lora": "._served.lora",
    "linear_targets": "._served.targets",
    "quantize": "._served.quantize",
    "register_rule": "._forward_mode.user_rules",
    "reinforce": "._rewards",
    "RewardError": "._rewards",
}


def __getattr__(name: str) -> Any:
    """Importing torch takes seconds, which the command line's `--help` should not wait for."""
    if name == "solvers":
        return import_module(".solvers", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name.endswith("_gguf"):
        require("gguf", "gguf", "transformers", "peft")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "solvers"})
