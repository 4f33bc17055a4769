"""Write a run's model so that stock tools open it."""

from __future__ import annotations

import os
import shlex
import shutil
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import peft
import torch
from torch import nn

from ..._files import PARTIAL, write_together, write_whole
from ..config import ModelConfig
from ..errors import UsageError, note
from ..migrations import without_old_tools
from ..models import is_gguf, load_base, load_model_config, model_file, open_gguf
from ..tasks.base import Task
from ..tasks.chat_requests import ChatTemplate, Server, keeps_reasoning_on_request
from ..tasks.chat_templates import require_tools
from .predict import load_task, read_run

if TYPE_CHECKING:
    from .run import Run

TEMPLATE = "chat_template.jinja"
_WEIGHTS = ("*.safetensors", "pytorch_model*.bin", "*.index.json", "*.py")
_WHOLE = ".modules_to_save.default"  # in the names of what trains beside an adapter
_PIECES = "tokenizer.model"
_SHARD = "1GB"  # so that saving holds no second copy of the weights


def save_model(run: Run, folder: Path, final: Path) -> None:
    """Write the run's model in `folder`, which is to become `final`.

    Stock tools take an adapter's labels, template and generation settings from its base. So where
    the run changed those, the adapter names a base of its own, in `base`.
    """
    run.task.tokenizer.save_pretrained(folder)
    if run.config.model.adapter == "none":
        return run.model.save_pretrained(folder)
    run.model.save_pretrained(folder, save_embedding_layers=False)
    changed = run.head.labels is not None or run.changed_base
    if changed and run.config.model.quantize != "gguf":
        _save_base(run, folder / "base")
        adapter = peft.PeftConfig.from_pretrained(str(folder))
        adapter.base_model_name_or_path, adapter.revision = str(final.resolve() / "base"), None
        adapter.save_pretrained(str(folder))


def rehearse_saving(run: Run, folder: Path, *, as_gguf: bool) -> None:
    """Save the model aside, so that whatever would stop that is found before any work is done."""

    def write(stage: Path) -> None:
        save_model(run, stage / "model", folder / "model")
        if as_gguf:
            write_for_server(run, stage)

    write_together(folder, ["rehearsal"], write)  # nothing has that name, so nothing is kept


def _save_base(run: Run, folder: Path) -> None:
    run.task.tokenizer.save_pretrained(folder)
    config = run.config.model
    if run.head.labels is None and not is_gguf(config.name):
        source = model_file(config, "config.json").parent
        shutil.copyfile(source / "config.json", folder / "config.json")
        for path in (x for pattern in _WEIGHTS for x in source.glob(pattern)):
            try:
                os.link(path.resolve(), folder / path.name)
            except OSError:  # another file system
                shutil.copyfile(path, folder / path.name)
    else:
        base = load_base(replace(config, device="cpu", quantize="none"), run.head, dtype="auto")[0]
        base.config.pad_token_id = run.model.config.pad_token_id
        if run.head.labels is not None:  # transformers 5.17 loads no head from an adapter
            own = run.model.get_base_model().named_parameters()
            head = {name.replace(_WHOLE, ""): x for name, x in own if _WHOLE in name}
            base.load_state_dict(head, strict=False)
        base.save_pretrained(folder, max_shard_size=_SHARD)
    if run.head.labels is None and run.model.can_generate():
        run.model.generation_config.save_pretrained(folder)


def fits_gguf(run: Run) -> bool:
    """Return whether the run's adapter can be written for llama.cpp.

    It says what will be missing.
    """
    if run.config.model.quantize != "gguf":
        return False
    from ..._gguf.export import unwritable

    if cause := unwritable(run.model):
        note(f"{cause} No adapter.gguf will be written, but `predict` will work.")
    return cause is None


def _new_template(task: Task) -> str | None:
    """Return the run's chat template, unless it is the file's own."""
    from ..._gguf.tokenizer import templates_of

    own = task.tokenizer.chat_template
    return None if own == templates_of(open_gguf(task.settings.model).metadata) else own


def write_for_server(run: Run, folder: Path) -> None:
    """Write what llama-server needs beside the base."""
    from ..._gguf.export import save_gguf

    save_gguf(run.model, folder / "adapter.gguf")
    if template := _new_template(run.task):
        (folder / TEMPLATE).write_text(template, encoding="utf-8")


def serving_command(run: Run, folder: Path) -> str:
    file, options = open_gguf(run.config.model), []
    if keeps_reasoning_on_request(str(run.task.tokenizer.chat_template)):
        options = ["--chat-template-kwargs", '{"preserve_reasoning": null}']  # builds differ on it
    if file.is_ollamas:  # llama.cpp loads only the merged file, which has no vision tower
        serving = shlex.join(["llama-server", "-m", str(folder / "merged.gguf"), *options])
        return f"{shlex.join(['torch-subucb', 'export', str(folder)])} && {serving}"
    if (folder / TEMPLATE).exists():
        options += ["--chat-template-file", str(folder / TEMPLATE)]
    adapter = str(folder / "adapter.gguf")
    return shlex.join(["llama-server", "-m", str(file.path), "--lora", adapter, *options])


def export(folder: Path, target: Path | None, *, trusts: bool) -> Path:
    """Write one model, with the run's adapter merged in."""
    config, results = read_run(folder, trusts=trusts)
    is_packed = config.model.quantize == "gguf"
    target = target or folder / ("merged.gguf" if is_packed else "merged")
    if target.is_file() or any(not x.name.startswith(PARTIAL) for x in target.glob("*")):
        raise UsageError(f"{target} is not empty. Name another.")
    if config.model.adapter in ("prefix", "prompt"):
        raise UsageError("Virtual tokens cannot be merged into weights. Load the run with peft.")
    if (as_gguf := target.suffix == ".gguf") and not is_packed:
        raise UsageError("Only a run on a packed GGUF file gives one. Export to a folder instead.")
    if config.model.quantize != "none" and not as_gguf:
        note(f"The run was on {config.model.quantize}. Its adapter is merged into the float model.")
    config.model = replace(config.model, quantize="gguf" if is_packed else "none", device="cpu")
    if config.model.adapter != "none":  # the run's dtype may only have been faster
        stored = load_model_config(config.model).dtype
        config.model.dtype = "float32" if stored == torch.float32 else config.model.dtype
    task = load_task(folder, config, results, merges=True)
    if getattr(task.model.config, "quantization_config", None) is not None:
        raise UsageError(
            f"{config.model.name} is stored quantised, and merging needs float weights."
        )
    if plain := without_old_tools(str(task.tokenizer.chat_template)):
        task.tokenizer.chat_template = plain
        require_tools(
            task.tokenizer, ChatTemplate(task.tokenizer, plain, Server(is_packed, date.today()))
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    if as_gguf:
        from ..._gguf.export import save_gguf, unwritable

        if cause := unwritable(task.model):
            raise UsageError(f"{cause} Export to a folder instead.")
        save_gguf(task.model, target, merge=True, chat_template=_new_template(task))
    else:
        write_whole(target, lambda partial: _save_merged(task, config.model, partial))
    return target


def _save_merged(task: Task, config: ModelConfig, folder: Path) -> None:
    model = task.model
    if config.quantize == "gguf":
        from ..._gguf.model import unpack_weights

        unpack_weights(model)
    if head := getattr(model.get_output_embeddings(), "base_layer", None):
        head.weight = nn.Parameter(head.weight.clone())  # or a tied embedding would change with it
        model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = (
            False
        )
    model = model if config.adapter == "none" else model.merge_and_unload()
    model.save_pretrained(folder, max_shard_size=_SHARD)
    task.tokenizer.save_pretrained(folder)
    # llama.cpp's converter needs it for Gemma, and most models have none.
    with suppress(OSError, ValueError):
        if not is_gguf(config.name):
            shutil.copyfile(model_file(config, _PIECES), folder / _PIECES)
