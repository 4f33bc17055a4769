"""Notice a base model that is no longer the one that a run trained on."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

from .config import ModelConfig
from .errors import note
from .models import model_file

_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin", "*.safetensors")  # the first that it has
_PROVENANCE = ("transformers_version", "_name_or_path")


def fingerprint(config: ModelConfig) -> str:
    """Of its weights' files and its config."""
    path, digest = model_file(config, "config.json"), hashlib.sha256()
    if path.name == "config.json":
        settings = json.loads(path.read_bytes()) | dict.fromkeys(_PROVENANCE)
        digest.update(json.dumps(settings, sort_keys=True).encode())
        files = next(filter(None, (sorted(path.parent.glob(x)) for x in _WEIGHTS)), [])
    else:
        from .._gguf.file import part_names

        files = list(map(Path, part_names(str(path))))
    for file in files:
        with file.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def check_base(config: ModelConfig, recorded: str | None) -> None:
    """Earlier releases recorded none."""
    if recorded and recorded != fingerprint(config):
        note(
            f"The base model {config.name} has changed since the run, so the adapter may no longer "
            "suit it. Restore it, or set model.revision in the run's config.yaml."
        )
