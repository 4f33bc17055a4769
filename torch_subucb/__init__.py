"""Fine-tune language models with forward passes alone."""

from ._optimizer.report import StepReport
from ._optimizer.subspace_ucb import SubspaceUCB
from ._oracle.derivatives import directional_derivatives
from ._oracle.errors import ForwardModeError
from .solvers import least_squares, minimize

__version__ = "0.1.0"
__all__ = [
    "ForwardModeError",
    "StepReport",
    "SubspaceUCB",
    "directional_derivatives",
    "least_squares",
    "minimize",
]
