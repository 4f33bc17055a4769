"""The table of rules. Each file here fills in those of one kind of operator."""

from . import attention, autograd, cross_entropy, decompositions, elementwise, linear  # noqa: F401
from .functions import call_function
from .modules import call_module
from .opaque import evaluate
from .table import RULES, operator_name

__all__ = ["RULES", "call_function", "call_module", "evaluate", "operator_name"]
