"""Digest all that a comparison's run depends on, so that no stale result is reused."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import transformers

from ..bases import Base
from ..config import Config, ModelConfig, changed_settings
from ..data.dataset import load_data
from ..models import is_gguf, load_model, load_model_config, load_tokenizer, model_file
from ..named import load_named, source_files
from ..starts import follow_adapter

_LIBRARIES = ("torch", "transformers", "peft", "tokenizers")
_PACKAGE = Path(__file__).parents[2]
_BESIDE_WEIGHTS = ("tokeni*", "*tokens*", "vocab*", "*.jinja", "merges.txt", "*.model", "*.py")


class Inputs:
    """It remembers the digests of data and weights, which many runs share."""

    def __init__(self) -> None:
        self._models: dict[str, list[str]] = {}
        self._data: dict[str, list[str]] = {}
        self._code = [_digest(_PACKAGE.rglob("*.py")), *map(version, _LIBRARIES)]

    def digest(self, config: Config) -> str:
        settings, config = changed_settings(config), deepcopy(config)
        follow_adapter(config)
        parts = [settings, self._code, _own_code(config), self._model(config), self._rows(config)]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]

    def _model(self, config: Config) -> list[str]:
        model = config.model
        if repr(model) in self._models:
            return self._models[repr(model)]
        files = []
        if not is_gguf(model.name):
            folder = _fetched(model)
            files = [path for pattern in _BESIDE_WEIGHTS for path in folder.glob(pattern)]
        files += Path(model.start).glob("*.*") if model.start else []
        self._models[repr(model)] = [Base(model).fingerprint(), _digest(files)]
        return self._models[repr(model)]

    def _rows(self, config: Config) -> list[str]:
        key = repr((config.data, config.task, config.train.seed))
        if key not in self._data:
            splits = load_data(config, chats=False).rows.values()
            self._data[key] = [rows.digest.hexdigest() for rows in splits]
        return self._data[key]


def _fetched(model: ModelConfig) -> Path:
    """Return the model's folder. One from the hub is fetched, or a later digest would differ."""
    load_model_config(model)
    load_tokenizer(model)
    folder = model_file(model, "config.json").parent
    if not any(path.suffix in (".safetensors", ".bin") for path in folder.iterdir()):
        load_model(transformers.AutoModel, replace(model, device="cpu", quantize="none"))
    return folder


def _own_code(config: Config) -> str:
    files = []
    for name in (str(config.optimizer.get("name")), config.task.objective):
        if ":" in name:
            load_named(name, "compare")
            files += source_files(name)
    return _digest(files)


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()
