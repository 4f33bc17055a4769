"""Keep a running average of the weights, which is better than the weights themselves.

Steps of a fixed length leave the weights jittering about a minimum, and the average removes that.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._constants import STEP
from .._directions.streams import working_dtype
from .._private import foreach

States = Mapping[Tensor, dict[str, Any]]  # by parameter


@torch.no_grad()
def add_to_average(states: States, steps: int) -> None:
    """Blend the parameters into their averages, which span a fixed share of the run's `steps`."""
    latest = [param.detach().to(working_dtype(param)) for param in states]
    old = [own.get("average", x).to(x) for own, x in zip(states.values(), latest, strict=True)]
    new = foreach("lerp", old, latest, weight=min(STEP.average_span / steps, 1.0))
    for own, average in zip(states.values(), new, strict=True):
        own["average"] = average


@torch.no_grad()
def swap_in_average(states: States) -> None:
    """Give each parameter its average, and keep the value that the steps had reached."""
    for param, state in states.items():
        if "average" in state and "iterate" not in state:
            state["iterate"] = param.detach().clone()
            param.copy_(state["average"])


@torch.no_grad()
def swap_out_average(states: States) -> None:
    """Undo that. A parameter that the user has set since then keeps its value."""
    for param, state in states.items():
        if "iterate" in state:
            iterate = state.pop("iterate")
            if torch.equal(param, state["average"].to(param)):
                param.copy_(iterate)
            else:
                del state["average"]
