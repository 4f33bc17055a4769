"""Write a model's LoRA adapter as llama.cpp's, or merge it into a copy of the base's file."""

from __future__ import annotations

import math
import os
import warnings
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
from peft.tuners.lora import Linear
from torch import Tensor

from .._packed import row_blocks
from . import GgufError
from .blocks import FLOATS, Blocks
from .config import architecture_of
from .file import File, Stored, entry, write
from .model import places

GROWTH = 1.3  # of a merged file over its base, at most
_WRITABLE = (Kind.Q8_0, Kind.Q5_1, Kind.Q5_0, Kind.Q4_0)  # the `gguf` package makes no K-quants
Factors = tuple[Tensor, Tensor]  # A and B


def _adapted(model: Any) -> dict[str, Linear]:
    """The layers whose adapters the format can hold."""
    base = model.get_base_model()
    return {
        name: layer
        for name, layer in base.named_modules()
        if type(layer) is Linear and not layer.lora_variant
        if name != "lm_head" or not base.config.tie_word_embeddings
    }


def unwritable(model: Any) -> str | None:
    """What a GGUF adapter cannot hold of this peft model, if anything."""
    if not hasattr(model, "get_base_model") or model.active_peft_config.peft_type != "LORA":
        return "A GGUF adapter holds LoRA alone."
    base, layers = model.get_base_model(), _adapted(model).values()
    held = {id(x.weight) for m in layers for x in (*m.lora_A.values(), *m.lora_B.values())}
    for name, x in base.named_parameters():
        if id(x) not in held and (x.requires_grad or "lora_" in name or "modules_to_save" in name):
            return f"A GGUF adapter holds plain LoRA on linear layers alone, so not `{name}`."
    if base.get_output_embeddings() in layers and base.config.tie_word_embeddings:
        return "A GGUF adapter cannot change a head that is tied to the embedding."
    return None


def _factors(model: Any, file: File) -> dict[str, Factors]:
    """By the file's names and in its order of rows. B holds the scale. Idle layers are left out."""
    where, found = places(model.get_base_model(), file), {}
    for name, layer in _adapted(model).items():
        active = [x for x in layer.active_adapters if x in layer.lora_A]
        downs = [layer.lora_A[x].weight.cpu().float() for x in active]
        ups = [layer.lora_B[x].weight.cpu().float() * layer.scaling[x] for x in active]
        if any(map(torch.any, ups)):
            rows = ... if (order := where[name].order) is None else order.argsort()
            found[f"{where[name].name}.weight"] = torch.cat(downs), torch.cat(ups, 1)[rows]
    return found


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
        entry("general.architecture", architecture_of(file)),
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
        path: The new file.
        merge: Write a whole model instead. Tensors that did not train are copied as they are.
        chat_template: For a merged file, in place of the base's.
    """
    if not Path(model.name_or_path).is_file():
        raise GgufError("Only a model from `load_gguf` can be saved as GGUF.")
    if cause := unwritable(model):
        raise GgufError(cause)
    if (path := Path(path)).exists() and path.samefile(model.name_or_path):
        raise GgufError(f"{path} is the base's own file. Name another.")
    factors = _factors(model, file := File(Path(model.name_or_path)))
    if not merge:
        return _write_adapter(path, file, factors)
    entries = {key: bytes(x) for key, x in file.entries.items() if not key.startswith("split.")}
    if chat_template is not None:
        entries["tokenizer.chat_template"] = entry("tokenizer.chat_template", chat_template)
    alignment = file.metadata.get("general.alignment")
    return write(path, entries.values(), _merge(file, factors), alignment)
