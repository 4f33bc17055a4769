"""Load what a run starts from: an earlier run's adapter, and a head that the model already had."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import peft
import torch
from torch import nn

from .bases import Base
from .config import Config, ModelConfig, load_config
from .data.labels import label_key
from .data.text import locate
from .errors import UsageError, note
from .models import absolute, load_model_config
from .runs.storage import read_json

_ADAPTERS = {"LORA": "lora", "PREFIX_TUNING": "prefix", "PROMPT_TUNING": "prompt"}


def follow_adapter(config: Config) -> dict[str, Any]:
    """If `model.name` holds an adapter, the run takes its base and settings. Returns those."""
    folder, model = locate(config.model.name), config.model
    if not (folder / "adapter_config.json").is_file():
        return {}
    adapter = peft.PeftConfig.from_pretrained(str(folder))
    if adapter.peft_type not in _ADAPTERS:
        raise UsageError(f"{folder} holds a kind of adapter that cannot go on. Merge it first.")
    found = {"name": adapter.base_model_name_or_path, "start": absolute(model.name)}
    found["revision"] = model.revision or adapter.revision
    saved: dict[str, Any] = {"adapter": _ADAPTERS[adapter.peft_type]}
    if saved["adapter"] == "lora":
        saved |= {"rank": adapter.r, "alpha": adapter.lora_alpha}
    for key in saved:
        if f"model.{key}" in config.given and getattr(model, key) != saved[key]:
            raise UsageError(
                f"{folder} holds an adapter with {key}={saved[key]}. To begin another on top of "
                f"it, first run: torch-subucb export {folder.parent}"
            )
    if (results := _results_of(folder)) is not None:
        earlier = load_config(folder.parent / "config.yaml", of_run=True).model
        if change := Base(earlier).change(results.get("base")):
            note(change)
        free = [x for x in ("quantize", "dtype", "targets") if f"model.{x}" not in config.given]
        found |= {key: getattr(earlier, key) for key in ("name", "revision", *free)}
    changed = {key: value for key, value in (found | saved).items() if getattr(model, key) != value}
    vars(model).update(changed)
    return {f"model.{key}": value for key, value in changed.items()}


def _results_of(adapter: Path) -> dict[str, Any] | None:
    """Return the results of the run that saved the adapter, unless another program did."""
    is_ours = adapter.resolve().name == "model" and (adapter.parent / "config.yaml").is_file()
    path = adapter.parent / "metrics.json"
    return read_json(path) if is_ours and path.is_file() else None


def earlier_labels(config: ModelConfig) -> list[str]:
    """Return the labels of the head that the run may find."""
    if config.start is not None:
        adapter = peft.PeftConfig.from_pretrained(config.start)
        if adapter.task_type not in ("SEQ_CLS", "TOKEN_CLS"):
            return []
        if results := _results_of(Path(config.start)):
            return results["labels"] or ["score"]
        config = replace(config, name=adapter.base_model_name_or_path)
    return [label for _, label in sorted(load_model_config(config).id2label.items())]


def matched(labels: list[str], earlier: list[str]) -> list[str] | None:
    """Return `labels` in a head's own order, if they are its names or its classes' numbers."""
    by_key = {label_key(label): label for label in labels}
    if len(labels) == len(earlier) == 1:  # a score
        return labels
    for keys in (list(map(label_key, earlier)), list(map(str, range(len(earlier))))):
        if sorted(keys) == sorted(by_key):
            return [by_key[key] for key in keys]
    return None


def output_layer(model: Any) -> tuple[str, nn.Linear]:
    """Return the last linear layer outside the base model."""
    inside = set(model.base_model.modules())
    layers = [
        x for x in model.named_modules() if isinstance(x[1], nn.Linear) and x[1] not in inside
    ]
    return layers[-1]


def settle_head(model: Any, loaded: bool, earlier: list[str], *, keep: bool) -> None:
    """Reset a head that was `loaded`, unless it is to be kept, and say which."""
    theirs, ours = (", ".join(x[:10]) for x in (earlier, list(model.config.id2label.values())))
    if loaded and keep:
        note(f"The model's head is kept: its outputs {theirs} stand for {ours}.")
    elif loaded:
        note(f"The model's head is reset, because it was for other labels: {theirs}.")
        layer = output_layer(model)[1]
        nn.init.normal_(layer.weight, std=0.02)
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)


@torch.no_grad()
def load_start(model: Any, folder: str, *, without: str | None = None) -> None:
    """Load an earlier adapter's weights, less those of the layer named `without`."""
    held = peft.get_peft_model_state_dict(model)
    saved = peft.load_peft_weights(folder, device="cpu")
    # An adapter may have been trained on a checkpoint's text side alone.
    names = {name.replace(".language_model.", "."): name for name in held}
    saved = {names.get(name, name): x for name, x in saved.items() if f".{without}." not in name}
    fitting = {name: x for name, x in saved.items() if name in held and held[name].shape == x.shape}
    if lost := sorted(saved.keys() - fitting.keys(), key=lambda name: "lora_" not in name):
        if "lora_" in lost[0] or lost[0] in held:
            raise UsageError(f"The adapter in {folder} is for another model: see its {lost[0]}.")
        note(f"This task has no place for {lost[0]} of {folder}, which is left out.")
    peft.set_peft_model_state_dict(model, held | fitting)
