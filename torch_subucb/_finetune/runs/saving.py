"""Write a run's model so that stock tools open it."""

from __future__ import annotations

import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import peft
from transformers.utils import cached_file

from ..errors import UsageError, note
from ..models import absolute, load_base
from .predict import load_task, read_run
from .storage import write_atomically

if TYPE_CHECKING:
    from .run import Run

_WEIGHTS = ("*.safetensors", "pytorch_model*.bin", "*.index.json")
_SHARD = "1GB"  # so that saving holds no second copy of the weights


def save_model(run: Run, folder: Path) -> None:
    """Stock tools take an adapter's labels, template and generation settings from its base.

    So where the run changed those, the adapter names a base of its own, in `base`.
    """

    def write(partial: Path) -> None:
        run.task.tokenizer.save_pretrained(partial)
        if run.config.model.adapter == "none":
            return run.model.save_pretrained(partial)
        run.model.save_pretrained(partial, save_embedding_layers=False)
        if run.head.labels is not None or run.changed_base:
            _save_base(run, partial / "base")
            adapter = peft.PeftConfig.from_pretrained(str(partial))
            adapter.base_model_name_or_path = str(folder.resolve() / "base")
            adapter.save_pretrained(str(partial))

    write_atomically(folder, write)


def _save_base(run: Run, folder: Path) -> None:
    run.task.tokenizer.save_pretrained(folder)
    config = run.config.model
    if run.head.labels is None and not config.name.endswith(".gguf"):
        source = Path(cached_file(absolute(config.name), "config.json")).parent
        shutil.copyfile(source / "config.json", folder / "config.json")
        for path in (x for pattern in _WEIGHTS for x in source.glob(pattern)):
            try:
                os.link(path.resolve(), folder / path.name)
            except OSError:  # another file system
                shutil.copyfile(path, folder / path.name)
    else:
        base = load_base(replace(config, device="cpu", quantize="none"), run.head, dtype="auto")[0]
        base.config.pad_token_id = run.model.config.pad_token_id
        base.save_pretrained(folder, max_shard_size=_SHARD)
    if run.head.labels is None and run.model.can_generate():
        run.model.generation_config.save_pretrained(folder)


def export(folder: Path, target: Path | None) -> Path:
    """`torch-subucb export`: one float model, with the adapter merged in."""
    target = target or folder / "merged"
    if target.is_file() or any(target.glob("*")):
        raise UsageError(f"{target} is not empty. Name another folder.")
    config, results = read_run(folder)
    if config.model.adapter in ("prefix", "prompt"):
        raise UsageError("Virtual tokens cannot be merged into weights. Load the run with peft.")
    if config.model.quantize != "none":
        note(f"The run was on {config.model.quantize}. Its adapter is merged into the float model.")
    config.model = replace(config.model, quantize="none", device="cpu")
    task = load_task(folder, config, results, untrained=False)
    if getattr(task.model.config, "quantization_config", None) is not None:
        raise UsageError(
            f"{config.model.name} is stored quantised, and merging needs float weights."
        )
    model = task.model if config.model.adapter == "none" else task.model.merge_and_unload()

    def write(partial: Path) -> None:
        model.save_pretrained(partial, max_shard_size=_SHARD)
        task.tokenizer.save_pretrained(partial)

    target.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(target, write)
    return target
