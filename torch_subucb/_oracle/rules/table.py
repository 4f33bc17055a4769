"""A rule is `rule(run, operator, *args, **kwargs)`. It may return NotImplemented to decline."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..passes.base import Stage

_F = TypeVar("_F", bound=Callable[..., Any])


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
