"""Record all that decides a run's steps. A run resumes only if that is unchanged."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..bases import Base
from ..config import GENERATING, Config, flat_settings, with_settings
from ..data.splits import NAMES
from ..errors import UsageError, note
from ..models import absolute
from ..named import portable
from ..tasks.base import Example

if TYPE_CHECKING:
    from .run import Run

_FREE = {  # a resumed run may change these, since they leave every step as it was
    "model": {"device", "local", "revision", "trust_remote_code"},
    "task": {"score_answers"},
    "train": {"steps", "epochs", "forwards", "seconds", "evaluations", "keep_best"}
    | {"checkpoint_every", "threads", "tensorboard"},
}
_RETOKENISED = (
    "An earlier release began this run, and today's tokens are not those that it recorded. Either "
    "the data has changed, or how it is tokenised. The run goes on with today's."
)


def portable_config(config: Config) -> Config:
    """Return it with paths that mean the same from any folder."""
    data, task = config.data, config.task
    splits = {name: path for name in NAMES if (path := getattr(data, name))}
    paths: Any = {name: absolute(path) for name, path in splits.items() if Path(path).suffix}
    named = {"name": portable(str(config.optimizer["name"]))} if "name" in config.optimizer else {}
    return replace(
        config,
        model=replace(config.model, name=absolute(config.model.name)),
        data=replace(data, name=data.name and absolute(data.name), **paths),
        task=replace(task, objective=portable(task.objective)),
        optimizer=config.optimizer | named,
    )


def identity_of(run: Run, base: Base) -> dict[str, Any]:
    config = portable_config(run.config)
    identity = {
        f"{section}.{key}": value
        for section, free in _FREE.items()
        for key, value in vars(getattr(config, section)).items()
        if key not in free
    }
    training = _digest(run.examples["train"])
    if run.encoded.shards > 1:
        training.update(run.data.rows["train"].digest.digest())
    return identity | {
        "optimizer": config.optimizer,
        "base model": base.fingerprint(),
        "training data": training.hexdigest(),
        "validation data": _digest(run.examples["validation"]).hexdigest(),
    }


def _digest(examples: Sequence[Example], *, with_options: bool = True) -> Any:
    digest = hashlib.sha256()
    for example in examples:
        digest.update(repr((example.ids, [] if example.parts else example.targets)).encode())
        digest.update(repr(example.options).encode() if with_options else b"")
        digest.update(repr(example.weights).encode() if example.weights else b"")
    return digest


def with_stored(config: Config, identity: dict[str, Any], own: Config) -> Config:
    """Fill in what `config` leaves open as the run had it, whatever today's defaults are.

    `own` is the run's config. What its checkpoint's `identity` records comes first.
    """
    stored = flat_settings(own)
    stored |= {key: value for key, value in identity.items() if key in stored}
    settled = {key for key in stored if key.partition(".")[0] in ("model", "task", "optimizer")}
    settled = (settled | (identity.keys() & stored.keys())) - config.given
    if config.model.targets == "peft":  # the checkpoint names what peft chose
        settled.add("model.targets")
    if Path(own.data.name).resolve().parent == Path(config.data.name).resolve():
        settled |= {"data.name", "data.test"}  # its own files in that folder
    return with_settings(config, {key: stored[key] for key in settled})


def require_same(run: Run, state: dict[str, Any], folder: Path) -> None:
    """Refuse to go on from a checkpoint of another run."""
    stored, identity = dict(state["identity"]), identity_of(run, Base(run.config.model))
    stored["model.name"] = absolute(stored["model.name"])
    if state.get("rules") == 1:
        identity["training data"] = _digest(run.examples["train"], with_options=False).hexdigest()
    changed = [key for key, value in stored.items() if identity.get(key) != value]
    task = run.config.task
    is_chat = task.kind == "chat" or task.turns
    may_differ = "rules" in state and (is_chat or (task.kind in GENERATING and state["rules"] < 4))
    if changed == ["training data"] and may_differ:
        note(_RETOKENISED)
    elif changed:
        raise UsageError(f"Cannot resume {folder}: it was run with other {', '.join(changed)}.")
