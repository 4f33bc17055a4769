"""A rule is `rule(mode, operator, *args, **kwargs)`. It may return NotImplemented to decline."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])


class Stage(IntEnum):
    """When a rule applies. The first kind get the closure's own arguments, the others stand-ins."""

    ALWAYS = 0
    DIFFERENTIATING = 1  # in a pass that measures slopes
    TANGENTS = 2  # from the first tangent of such a pass on, or from its output layer


class Rule(NamedTuple):
    apply: Callable[..., Any]
    stage: Stage


RULES: dict[Any, Rule] = {}  # by operator, or by the name of another library's
TANGENT_RULES: dict[type, Callable[..., Any]] = {}  # users', by module or autograd function


def rule(*operators: Any, stage: Stage = Stage.TANGENTS) -> Callable[[_F], _F]:
    def register(apply: _F) -> _F:
        RULES.update(dict.fromkeys(operators, Rule(apply, stage)))
        return apply

    return register


def operator_name(func: Any) -> str:
    """Of one from `torch.ops`, whichever way it is called."""
    return str(func).removesuffix(".default")
