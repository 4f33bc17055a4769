"""What `SubspaceUCB` carries from one step to the next: its stored format, and the migrations.

Every class that is marked `stored` is part of the format, by its name and its fields' names.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .._directions.batch import Params
from .._directions.whitening import InputStatistics
from .._oracle.finite_difference import Differencer
from .._stored import from_plain, stored, to_plain
from .controller import Controller
from .plan import Plan
from .progress import Progress
from .rules.deterministic import DeterministicState
from .rules.minibatch.state import MinibatchState
from .rules.paper import PaperState
from .rules.shared import SharedState

MOST_PARKED = 16


@stored
@dataclass
class State:
    plan: Plan | None = None
    differencer: Differencer = field(default_factory=Differencer)
    last_loss: float | None = None  # where the last step ended
    probation: int = 1  # steps that must begin where the last ended, to count as deterministic
    gains: dict[str, float] = field(default_factory=dict)  # by rule, a call's latest decrease
    paper: PaperState = field(default_factory=PaperState)
    deterministic: DeterministicState = field(default_factory=DeterministicState)
    shared: SharedState = field(default_factory=SharedState)
    minibatch: MinibatchState = field(default_factory=MinibatchState)
    progress: Progress = field(default_factory=Progress)
    parked: list[State] = field(default_factory=list)  # of other parameters, the latest first

    def resumed(self, params: Params) -> State:
        """The state for these parameters. Adapters that are used in turn each keep their own."""
        earlier = list(params) if self.plan is None else self.plan.trainable
        if earlier == list(params):
            return self
        parked, self.parked = self.parked, []
        own = next((x for x in parked if x.plan and x.plan.trainable == list(params)), None)
        others = [x for x in parked if x is not own]
        if own is not None or not params.keys() >= set(earlier):
            others.insert(0, from_plain(to_plain(self)))
        state = own or (State() if params.keys().isdisjoint(earlier) else self)
        state.parked = others[:MOST_PARKED]
        return state

    def place(self, params: Params) -> None:
        """Follow parameters that have moved, changed dtype or been frozen since the last step."""
        samplers = [self.deterministic.sampler, *(b.sampler for b in self.shared.blocks.values())]
        for window in (self.paper.window, *(sampler.window for sampler in samplers)):
            window.place(params)
        self.minibatch.place(params)
        if self.plan is not None:
            self.plan.place(params)


def migrated(plain: Any) -> Any:
    """A stored state of any version, as plain containers of the current one."""
    if plain and plain.get("type") == "Memory":
        plain = _from_version_1(plain)
    if plain and "doubt" in plain:
        plain = _from_version_2(plain)
    return _from_version_4(plain) if plain and "progress" not in plain else plain


def _from_version_4(old: dict[str, Any]) -> dict[str, Any]:
    """And from 3. Windows, the inputs' statistics and the counts of steps carry over.

    Responses were to single layers, and step scales belonged to other controllers. The next step
    surveys the closure again, and then measures both anew.
    """

    def sampler(own: dict[str, Any]) -> dict[str, Any]:
        return own | {name: _only(own[name], "type step") for name in ("gaussian", "ucb")}

    def block(own: dict[str, Any]) -> dict[str, Any]:
        controller = to_plain(Controller(own["sampler"]["gaussian"]["uses"]))
        return _only(own, "type credit") | {
            "sampler": sampler(own["sampler"]),
            "controller": controller,
        }

    def statistics(own: dict[str, Any]) -> dict[str, Any]:
        variance = (
            own["covariance"].diagonal() if own["covariance"].ndim == 2 else own["covariance"]
        )
        return to_plain(
            InputStatistics(own["batches"], own["mean"], variance + own["mean"].square())
        )

    new = old | {
        "progress": to_plain(Progress()),
        "parked": list(map(migrated, old.get("parked", ()))),
    }
    if plan := old.get("plan"):
        dropped = ("structure", "network", "stem", "outputs", "examples")
        new["plan"] = {key: x for key, x in plan.items() if key not in dropped} | {"outdated": True}
    if own := old.get("minibatch"):
        inputs = {index: statistics(x) for index, x in own["moments"].items()}
        new["minibatch"] = to_plain(MinibatchState(controller=Controller(own["steps"]))) | {
            "inputs": inputs
        }
    if own := old.get("deterministic"):
        new["deterministic"] = own | {"sampler": sampler(own["sampler"])}
    if own := old.get("shared"):
        new["shared"] = own | {"blocks": {name: block(x) for name, x in own["blocks"].items()}}
    return new


def _from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    """Of the fields that were renamed, one is still read."""
    return {"probation" if key == "doubt" else key: value for key, value in old.items()}


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """The windows, scales and statistics carry over. The next step surveys the closure again.

    Version 1 had no responses to carry over, so the minibatch rule begins by exploring.
    """
    new = {"type": "State", **_only(old, "differencer last_loss doubt")}
    new["paper"] = {"type": "PaperState", **_only(old, "window bound")}
    if (plan := old["plan"]) is None:
        return new
    inputs = {i: _only(kept, "type batches mean square") for i, kept in plan["inputs"].items()}
    kept = _only(plan, "type trainable used idle language_model weight_bytes vmap")
    new["plan"] = {**kept, "inputs": inputs, "outdated": True}
    new["shared"] = {"type": "SharedState", "blocks": {}}
    for block in plan["blocks"]:
        sampler = {"type": "Sampler", **_only(block, "window gaussian ucb patience waited")}
        if block["name"] == "all" and old["doubt"] == 0:
            own = {"type": "DeterministicState", "sampler": sampler, "gain": block["gain"]}
            new["deterministic"] = own
        elif not block["per_example"]:  # those scales belong to directions that no rule draws
            own = {"type": "Block", "sampler": sampler, **_only(block, "credit")}
            new["shared"]["blocks"][block["name"]] = own
    return new


def _only(fields: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: fields[name] for name in names.split()}
