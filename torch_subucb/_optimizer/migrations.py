"""Bring a run's state from an earlier release's schema to today's, version by version."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from .state_dict import STATES


def migrated(plain: Any, version: int | None) -> Any:
    """`version` is None for an optimizer that was pickled before version 7, which stored none.

    What now belongs in the parameters' own states is left under the key `STATES`.
    """
    if plain is None:
        return None
    version = version or _version_of_pickle(plain)
    parked = [migrated(state, version) for state in plain.get("parked", ())]
    for last, migrate in _MIGRATIONS.items():
        plain = migrate(plain) if version <= last else plain
    for other in parked:  # adapters that took turns had a state each, and now share one
        plain[STATES] = other.get(STATES, {}) | plain.get(STATES, {})
        own = plain["by_example"]
        own["responses"] = other["by_example"].get("responses", {}) | own.get("responses", {})
    return plain


def _version_of_pickle(plain: dict[str, Any]) -> int:
    if "doubt" in plain:
        return 1 if plain["type"] == "Memory" else 2
    return 6 if "progress" in plain else 4


def _from_version_8(old: dict[str, Any]) -> dict[str, Any]:
    """The copies of kernels' weights are read again, and the closure is surveyed again."""
    new = _without(old, "minibatch parked turns gains")
    new["by_example"] = _without(old.get("minibatch", {}), "writers") | {"type": "ByExampleState"}
    if plan := old.get("plan"):
        kept = _only(plan, "type trainable used idle inputs language_model")
        new["plan"] = kept | {"outdated": True}
    return new


def _from_version_7(old: dict[str, Any]) -> dict[str, Any]:
    """Migrate versions 5 to 7.

    The responses, the inputs' statistics and the schedule's place carry over. The parabolas that
    sized a by-example step have no successor.
    """

    def response(saved: dict[str, Any]) -> dict[str, Any]:
        if (matrix := saved["matrix"]) is None:
            return {"type": "Response"}
        size, (agreed, predicted) = matrix.shape[1], saved["tests"]
        trust = (agreed / predicted).nan_to_num(0.0).clamp(0, 1)
        known = saved["gain"].square() + trust.square() * matrix.square().sum() / size
        explained = torch.nan_to_num(known / saved["energy"]).clamp(0, 1)
        samples = 2.5 * size * (1 / saved["variance"] - 1)  # that bring such a Kalman variance
        return _only(saved, "type matrix gain tests") | {"samples": samples, "explained": explained}

    new = dict(old)
    if part := old.get("minibatch"):
        new["minibatch"] = {
            "responses": {key: response(x) for key, x in part.get("responses", {}).items()},
            "steps": part["controller"]["steps"],
        }
        new[STATES] = {
            index: _only(saved, "mean square") | {"step": saved["batches"]}
            for index, saved in part["inputs"].items()
        }
    return new


def _from_version_4(old: dict[str, Any]) -> dict[str, Any]:
    """Migrate versions 3 and 4. Windows, the inputs' statistics and the counts of steps carry over.

    Responses were to single layers, and step scales belonged to other controllers. The next steps
    measure both anew.
    """

    def block(saved: dict[str, Any]) -> dict[str, Any]:
        controller = {"type": "Controller", "steps": saved["sampler"]["gaussian"]["uses"]}
        return _only(saved, "type credit sampler") | {"controller": controller}

    def statistics(saved: dict[str, Any]) -> dict[str, Any]:
        variance = (
            saved["covariance"].diagonal() if saved["covariance"].ndim == 2 else saved["covariance"]
        )
        square = variance + saved["mean"].square()
        return _only(saved, "batches mean") | {"type": "InputStatistics", "square": square}

    new = dict(old)
    if part := old.get("minibatch"):
        new["minibatch"] = {
            "inputs": {index: statistics(x) for index, x in part["moments"].items()},
            "controller": {"type": "Controller", "steps": part["steps"]},
        }
    if part := old.get("shared"):
        new["shared"] = part | {"blocks": {name: block(x) for name, x in part["blocks"].items()}}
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
            converted = {"type": "DeterministicState", "sampler": sampler, "gain": block["gain"]}
            new["deterministic"] = converted
        elif not block["per_example"]:  # those scales belong to directions that no rule draws
            converted = {"type": "Block", "sampler": sampler, **_only(block, "credit")}
            new["shared"]["blocks"][block["name"]] = converted
    return new


def _only(fields: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: fields[name] for name in names.split()}


def _without(fields: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in names.split()}


_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _from_version_1,
    2: _from_version_2,
    4: _from_version_4,
    7: _from_version_7,
    8: _from_version_8,
}
