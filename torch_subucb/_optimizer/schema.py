"""Define the stored format of a run: plain containers, which default `torch.load` accepts.

A record is a dataclass, and is stored as a dict of its fields and its name. To rename or change
one, raise `state_dict.VERSION`, and add a step to `migrations.py`. A field that is gone is ignored.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from .._bandit.response import Response
from .._bandit.window import Window
from .._directions.batch import Directions
from .._directions.pieces import Dense, Factored
from .._directions.whitening import InputStatistics
from .._rules.by_example.state import ByExampleState
from .._rules.controller import Controller, Mean
from .._rules.deterministic import DeterministicState
from .._rules.finite_difference import Differencer
from .._rules.line_search import Scale
from .._rules.paper import PaperState
from .._rules.plan import Plan
from .._rules.progress import Progress, Span
from .._rules.sampling import Sampler
from .._rules.shared import Block, SharedState
from .._rules.state import State

_KINDS: list[Any] = [State, ByExampleState, Response, PaperState, DeterministicState, SharedState]
_KINDS += [Plan, Block, Controller, Sampler, Window, Directions, Dense, Factored, InputStatistics]
_KINDS += [Progress, Span, Mean, Scale, Differencer]
RECORDS = {kind.__name__: (kind, [field.name for field in fields(kind)]) for kind in _KINDS}


def to_plain(value: Any) -> Any:
    """Rebuild `value` from dicts and lists. Tensors are shared: nothing writes to stored ones."""
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(to_plain, value))
    if type(value).__name__ not in RECORDS:
        return value
    values = value.as_stored() if isinstance(value, Window) else vars(value)
    return {"type": type(value).__name__, **to_plain(values)}


def from_plain(value: Any) -> Any:
    """Undo `to_plain`. Changing the result leaves `value` as it was."""
    if isinstance(value, list):
        return list(map(from_plain, value))
    if not isinstance(value, dict):
        return value
    if "type" not in value:
        return {key: from_plain(item) for key, item in value.items()}
    kind, names = RECORDS[value["type"]]
    return kind(**{name: from_plain(value[name]) for name in names if name in value})
