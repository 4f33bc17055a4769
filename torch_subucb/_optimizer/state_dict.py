"""Define the layout of an optimizer's `state_dict`.

A run's state belongs to no one parameter, and torch has no place for such state. Its checkpoint
helpers keep only each parameter's entry and the groups, and take lists and dicts apart. So the run
travels in the first group, beside a copy of the header, in a tuple. Up to version 5 it was a
further entry of "state".

The parameters' own states travel with it. Under a parameter's key, torch would cast them to its
dtype, and the checkpoint helpers would load only those that a new optimizer already has.
"""

from __future__ import annotations

import copy
from itertools import chain
from typing import Any

import torch

VERSION = 9
RUN = "run"  # `load_state_dict` casts what lies under a parameter's key, and nothing else
STATES = "states"  # in a stored run: by index, what `self.state[param]` holds
Plain = dict[str, Any]


def packed(plain: Plain, header: Plain) -> Plain:
    """Turn torch's own layout of the optimizer's attributes into the stored one."""
    run, (first, *others) = plain["state"][RUN], plain["param_groups"]
    if states := {index: state for index, state in plain["state"].items() if index != RUN}:
        run = run | {STATES: {index: dict(state) for index, state in states.items()}}
    indices = chain.from_iterable(group["params"] for group in plain["param_groups"])
    return {
        "state": {index: {"step": run["steps"]} for index in indices},
        "param_groups": [first | {RUN: (header, run)}, *others],
        "format": header,
    }


def unpacked(stored: Plain, header: Plain) -> Plain:
    """Return torch's layout, unless the state is of an optimizer that `header` does not fit."""
    first, *others = map(dict, stored.get("param_groups") or [{}])
    saved, run = first.pop(RUN, ({}, None))
    _check(saved := stored.get("format", saved), header)
    run = stored["state"].get(RUN) if saved["version"] <= 5 else run
    state = {RUN: run | {"version": saved["version"]}} if run else {}
    return {"state": copy.deepcopy(state), "param_groups": [first, *others]}


def keep_numbering(stored: Plain, groups: list[Plain]) -> None:
    """Put empty parameters in `groups` where a stored state has some that the model lacks.

    The state names parameters by number, and cb3b956's `quantize` gave some layers empty ones.
    """
    shapes, own = stored.get("format", {}).get("shapes", []), sum(len(x["params"]) for x in groups)
    if len(shapes) - shapes.count([0]) == own < len(shapes):
        for group, saved in zip(groups, stored["param_groups"], strict=False):
            for place, index in enumerate(saved["params"]):
                if shapes[index] == [0]:
                    group["params"].insert(place, torch.empty(0))


def _check(saved: Plain, current: Plain) -> None:
    if saved.get("optimizer") != current["optimizer"]:
        origin = saved.get("optimizer", "another optimizer")
        raise ValueError(f"This state was saved by {origin}, not by {current['optimizer']}.")
    if saved["version"] > VERSION:
        raise ValueError(
            f"This state has format version {saved['version']}, and this release reads up to "
            f"{VERSION}. Upgrade torch-subucb."
        )
    if saved["shapes"] != current["shapes"]:
        pairs = zip(saved["shapes"], current["shapes"], strict=False)
        difference = next(
            (f"parameter {i} had shape {a}, not {b}" for i, (a, b) in enumerate(pairs) if a != b),
            f"it has {len(saved['shapes'])} parameters, not {len(current['shapes'])}",
        )
        raise ValueError(f"This state belongs to another model: {difference}.")
