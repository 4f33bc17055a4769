"""The table of rules. Each file here fills in those of one kind of operator."""

from . import attention, autograd, cross_entropy, decompositions, elementwise, linear  # noqa: F401
from .functions import call_function
from .modules import call_module
from .opaque import call_opaque_operator, lacks_forward_rule
from .table import RULES, Stage, operator_name

__all__ = [
    "RULES",
    "Stage",
    "call_function",
    "call_module",
    "call_opaque_operator",
    "lacks_forward_rule",
    "operator_name",
]
