"""Write a model's LoRA adapter as llama.cpp's, or merge it into a copy of the base's file."""

from __future__ import annotations

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
from gguf import GGMLQuantizationType as Kind
from peft import PeftModel
from peft.tuners.lora import Linear
from torch import Tensor

from .._files import write_whole
from .._packed import row_blocks
from . import GgufError
from .blocks import FLOATS, Blocks
from .file import File, Stored, entry, write
from .places import places

GROWTH = 1.3  # of a merged file over its base, at most
_WRITABLE = (Kind.Q8_0, Kind.Q5_1, Kind.Q5_0, Kind.Q4_0)  # the `gguf` package makes no K-quants
_TEMPLATES = "tokenizer.chat_template"  # the keys of the named ones begin so too
Factors = tuple[Tensor, Tensor]  # A and B


def _base_of(model: Any) -> Any:
    """transformers' own `add_adapter` puts no `PeftModel` around the model."""
    return model.get_base_model() if isinstance(model, PeftModel) else model


def _adapted(model: Any) -> dict[str, Linear]:
    """Return the layers whose adapters the format can hold."""
    base = _base_of(model)
    return {
        name: layer
        for name, layer in base.named_modules()
        if type(layer) is Linear and not layer.lora_variant
        if name != "lm_head" or not base.config.tie_word_embeddings
    }


def unwritable(model: Any) -> str | None:
    """Return what a GGUF adapter cannot hold of this model, if anything."""
    configs = getattr(model, "peft_config", {}).values()
    if not configs:
        return "The model has no adapter. Give it one with `add_lora`."
    if any(config.peft_type != "LORA" for config in configs):
        return "A GGUF adapter holds LoRA alone."
    if any(config.layer_replication for config in configs):
        return "A GGUF adapter cannot hold `layer_replication`."
    base, layers = _base_of(model), _adapted(model).values()
    held = {id(x.weight) for m in layers for x in (*m.lora_A.values(), *m.lora_B.values())}
    for name, x in base.named_parameters():
        if id(x) not in held and (x.requires_grad or "lora_" in name or "modules_to_save" in name):
            return f"A GGUF adapter holds plain LoRA on linear layers alone, so not `{name}`."
    return None


def _factors(model: Any, file: File) -> dict[str, Factors]:
    """Return them by the file's names, and in its order. B holds the scale.

    Idle layers are left out. Layers that the file fuses get one adapter, whose rank is their sum.
    """
    where, found = places(_base_of(model), file), defaultdict[str, list[Factors]](list)
    for name, layer in _adapted(model).items():
        place = where[f"{name}.weight"]
        for adapter in (x for x in layer.active_adapters if x in layer.lora_A):
            a = layer.lora_A[adapter].weight.cpu().float()
            b = layer.lora_B[adapter].weight.cpu().float() * layer.scaling[adapter]
            if place.columns is not None:
                a = a[:, place.columns.argsort()]
            if place.rows is not None:
                height = file.tensors[place.name].shape[0]
                b = b.new_zeros(height, b.shape[1]).index_copy_(0, place.rows, b)
            if b.any():
                found[place.name].append((a, b))
    return {
        name: (torch.cat([a for a, _ in pairs]), torch.cat([b for _, b in pairs], 1))
        for name, pairs in found.items()
    }


def _merged(stored: Stored, factors: Factors, kind: Kind) -> np.ndarray:
    (a, b), base = factors, Blocks(stored)
    sums = (base.rows(rows, torch.float32).addmm(b[rows], a) for rows in row_blocks(base.shape, a))
    return np.concatenate([gguf.quantize(x.numpy(), kind).view(np.uint8) for x in sums])


def _merge(file: File, factors: Mapping[str, Factors]) -> dict[str, Stored]:
    """A changed tensor is rounded a second time, so it gets as many bits as `GROWTH` allows."""
    tensors = dict(file.tensors)
    rounded = [name for name in factors if tensors[name].kind not in FLOATS]
    rounded.sort(key=lambda name: tensors[name].nbytes / math.prod(tensors[name].shape))
    limit = GROWTH * sum(x.nbytes for x in tensors.values())

    def is_too_large() -> bool:
        return sum(x.nbytes for x in tensors.values()) > limit

    for kind, name in product(_WRITABLE, rounded):
        if kind == _WRITABLE[0] or is_too_large():
            tensors[name] = replace(tensors[name], kind=kind)
    if is_too_large():
        message = f"Even in Q4_0, the changed tensors make the file over {GROWTH} times as large."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    for name, pair in factors.items():
        read = partial(_merged, file.tensors[name], pair, tensors[name].kind)
        tensors[name] = replace(tensors[name], read=read)
    return tensors


def _write_adapter(path: Path, file: File, factors: Mapping[str, Factors]) -> None:
    """llama.cpp scales each layer by the file's one alpha, over that layer's rank."""
    alpha, tensors = max((len(a) for a, _ in factors.values()), default=1), {}
    for name, (a, b) in factors.items():
        for side, x in {"a": a, "b": b * (len(a) / alpha)}.items():
            tensors[f"{name}.lora_{side}"] = Stored(tuple(x.shape), Kind.F32, x.numpy)
    entries = [
        entry("general.architecture", file.architecture),
        entry("general.type", "adapter"),
        entry("adapter.type", "lora"),
        entry("adapter.lora.alpha", float(alpha)),
    ]
    write(path, entries, tensors)


@torch.no_grad()
def save_gguf(
    model: Any,
    path: str | os.PathLike[str],
    *,
    merge: bool = False,
    chat_template: str | None = None,
) -> None:
    """Write the LoRA adapter of a model from `load_gguf`, for llama.cpp's `--lora`.

    Args:
        model: What `add_lora` returned.
        path: The new file. It is written whole or not at all.
        merge: Write a whole model instead. Tensors that did not train are copied as they are.
        chat_template: For a merged file, in place of the base's.
    """
    if not hasattr(model, "gguf_stamps"):
        raise GgufError("Only a model from `load_gguf` can be saved as GGUF.")
    if cause := unwritable(model):
        raise GgufError(cause)
    path, file = Path(path), File(Path(model.name_or_path))
    if path.exists() and any(map(path.samefile, file.parts)):
        raise GgufError(f"{path} is the base's own file. Name another.")
    if path.is_dir():
        raise GgufError(f"{path} is a folder. Name a file.")
    factors = _factors(model, file)
    if not merge:
        return write_whole(path, lambda partial: _write_adapter(partial, file, factors))
    if file.stamps != model.gguf_stamps:
        raise GgufError(
            f"{file.path} has changed since it was loaded, so nothing is merged into it. Save the "
            "adapter alone, with merge=False."
        )
    entries = {key: bytes(x) for key, x in file.entries.items() if not key.startswith("split.")}
    if chat_template is not None:
        entries = {key: x for key, x in entries.items() if not key.startswith(_TEMPLATES)}
        entries["tokenizer.chat_template"] = entry("tokenizer.chat_template", chat_template)
    alignment = file.metadata.get("general.alignment")
    tensors = _merge(file, factors)
    return write_whole(path, lambda partial: write(partial, entries.values(), tensors, alignment))
