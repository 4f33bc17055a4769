"""The stored format of a run: plain containers, which default `torch.load` accepts.

`RECORDS` is the whole format. A class may be renamed or moved freely. To change a record, raise
`state_dict.VERSION`, and add a step to `migrations.py`.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._bandit.response import Response
from .._bandit.window import Window
from .._directions.batch import Directions
from .._directions.pieces import Dense, Factored
from .._directions.whitening import InputStatistics
from .._oracle.finite_difference import Differencer
from .._oracle.kernels.held import HeldWeight
from .._oracle.structure import Layer, Output, Structure, Sublayer
from .controller import Controller, Mean
from .line_search import Scale
from .plan import Plan
from .progress import Progress, Span
from .rules.deterministic import DeterministicState
from .rules.minibatch.state import MinibatchState
from .rules.paper import PaperState
from .rules.shared import Block, SharedState
from .rules.turns import Turns
from .sampling import Sampler
from .state import State

RECORDS: dict[str, tuple[type, str]] = {
    "State": (
        State,
        "plan differencer last_loss probation gains paper deterministic shared minibatch turns "
        "progress parked",
    ),
    # What the survey found. Another batch could show it otherwise, so resuming needs it.
    "Plan": (
        Plan,
        "trainable used idle inputs language_model weight_bytes head late structure layer_bytes "
        "output_bytes logit_bytes weights lift_no_grad vmap outdated",
    ),
    "Structure": (
        Structure,
        "outputs heads rows sublayers direct blocks reads kernels differenced chosen names reasons",
    ),
    "Sublayer": (
        Sublayer,
        "key writer layers outputs inputs writer_trains rows joins by_token pooled placeholder "
        "cost width blocks_before stream",
    ),
    "Layer": (
        Layer,
        "weight bias inputs outputs transposed down tied down_transposed joins is_output",
    ),
    "Output": (Output, "shape weight joins hidden_uses trains fused name"),
    # What each rule has learnt.
    "MinibatchState": (MinibatchState, "responses writers steps scale failed"),
    "Response": (Response, "directions samples age matrix gain explained tests"),
    "HeldWeight": (HeldWeight, "levels scales"),
    "SharedState": (SharedState, "blocks"),
    "Block": (Block, "sampler credit controller"),
    "DeterministicState": (DeterministicState, "sampler gain"),
    "PaperState": (PaperState, "window bound"),
    "Turns": (Turns, "head others credit"),
    # Their parts.
    "Controller": (Controller, "steps rate level slopes descent curvature recent failures"),
    "Sampler": (Sampler, "window gaussian ucb patience waited"),
    "Window": (Window, "directions responses gram rounds"),
    "Directions": (Directions, "count pieces"),
    "Dense": (Dense, "values owners"),
    "Factored": (Factored, "left right owners"),
    "InputStatistics": (InputStatistics, "batches mean square"),
    "Progress": (Progress, "steps last current"),
    "Span": (Span, "loss square"),
    "Mean": (Mean, "value count"),
    "Scale": (Scale, "step"),
    "Differencer": (Differencer, "widening"),
}
_BY_CLASS = {kind: (name, fields.split()) for name, (kind, fields) in RECORDS.items()}
_PLAIN = {int, float, bool, str, type(None), Tensor}


def to_plain(value: Any) -> Any:
    """Rebuild `value` from dicts and lists. Tensors are shared: nothing writes to stored ones."""
    if type(value) in _BY_CLASS:
        name, fields = _BY_CLASS[type(value)]
        values = value.as_stored() if isinstance(value, Window) else vars(value)
        return {"type": name, **to_plain({field: values[field] for field in fields})}
    return _mapped(to_plain, value)


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`. Changing the result leaves `value` as it was."""
    value = _mapped(from_plain, value)
    is_record = isinstance(value, dict) and "type" in value
    return RECORDS[value.pop("type")][0](**value) if is_record else value


def _mapped(change: Any, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: x if type(x) in _PLAIN else change(x) for key, x in value.items()}
    if isinstance(value, list):
        return [x if type(x) in _PLAIN else change(x) for x in value]
    return value
