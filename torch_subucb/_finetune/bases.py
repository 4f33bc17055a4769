"""Notice a base model that is no longer the one that a run trained on."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

from .._files import stamp
from .config import ModelConfig
from .models import model_file

_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin", "*.safetensors")  # the first that it has
_PROVENANCE = ("transformers_version", "_name_or_path")


class Base:
    """It stands for the files of a base model's config and weights."""

    def __init__(self, config: ModelConfig) -> None:
        self._name, self._first = config.name, model_file(config, "config.json")
        if self._first.name == "config.json":
            found = (sorted(self._first.parent.glob(pattern)) for pattern in _WEIGHTS)
            self._weights = next(filter(None, found), [])
        else:
            from .._gguf.file import part_names

            self._weights = list(map(Path, part_names(str(self._first))))
        self._digests: dict[tuple[int, ...], bytes] = {}

    def fingerprint(self) -> str:
        """Return a hash of them. A file is read again only if it has been written since."""
        digest = hashlib.sha256()
        if self._first.name == "config.json":
            settings = json.loads(self._first.read_bytes()) | dict.fromkeys(_PROVENANCE)
            digest.update(json.dumps(settings, sort_keys=True).encode())
        for file in self._weights:
            if (key := stamp(file)) not in self._digests:
                with file.open("rb") as stream:
                    self._digests[key] = hashlib.file_digest(stream, "sha256").digest()
            digest.update(self._digests[key])
        return digest.hexdigest()

    def change(self, recorded: str | None) -> str | None:
        """Return a message if it is not the base that was `recorded`. The first runs have none."""
        if not recorded or recorded == self.fingerprint():
            return None
        return (
            f"The base model {self._name} has changed since the run began, so the adapter may no "
            "longer suit it. Restore it, or set model.revision in the run's config.yaml."
        )
