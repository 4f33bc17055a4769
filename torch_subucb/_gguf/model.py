"""One of transformers' models, whose weights are a file's own bytes."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from typing import Any

import gguf
import torch
import transformers
from accelerate import init_empty_weights
from torch import Tensor, nn

from .._packed import Packed
from . import GgufError
from .blocks import FLOATS, UNPACK, Blocks, unpack
from .config import ROPE_TENSORS, architecture_of, config_of
from .file import File, locate
from .tokenizer import stop_ids, tokenizer_of

_SLOW = "The file has weights of type {}, which unpack several times more slowly than K-quants."


@dataclass(frozen=True)
class Place:
    """Where a module's tensors are in a file. Its row `order[i]` is the module's row i."""

    name: str
    order: Tensor | None


def places(model: Any, file: File) -> dict[str, Place]:
    """By the names of the modules. llama.cpp interleaves the halves of Llama's queries and keys."""
    kinds = {name: kind for kind, name in gguf.MODEL_ARCH_NAMES.items()}
    config, found = model.config, {}
    names = gguf.get_tensor_name_map(kinds[architecture_of(file)], config.num_hidden_layers)
    for module, layer in model.named_modules():
        if name := names.get_name(module):
            order = None
            if config.model_type == "llama" and name.endswith(("attn_q", "attn_k")):
                rows = torch.arange(layer.out_features)
                order = rows.view(-1, config.head_dim // 2, 2).mT.flatten()
            found[module] = Place(name, order)
    return found


def model_of(file: File, auto: Any, dtype: torch.dtype, **options: Any) -> tuple[Any, list[str]]:
    """Also the names of the weights that the file lacks, which only a new head's may be."""
    config = config_of(file)
    config.update(options)
    with init_empty_weights(include_buffers=False):
        model = auto.from_config(config, dtype=dtype)
    where, new = places(model, file), []
    unread = {name: x for name, x in file.tensors.items() if name not in ROPE_TENSORS}
    if slow := {x.kind.name for x in unread.values() if x.kind not in UNPACK | FLOATS}:
        warnings.warn(_SLOW.format(", ".join(sorted(slow))), RuntimeWarning, stacklevel=3)

    def read(name: str, shape: torch.Size, order: Tensor | None) -> nn.Parameter:
        if (stored := unread.pop(name, None)) is None:
            raise GgufError(f"{file.path} lacks the tensor {name}.")
        if stored.shape != shape:
            raise GgufError(f"{file.path}: {name} has the shape {stored.shape}, not {(*shape,)}.")
        try:
            first = unpack((blocks := Blocks(stored, order)).parts[0][:1], stored.kind)[0]
        except NotImplementedError:
            raise GgufError(f"{file.path}: the type {stored.kind.name} cannot be read.") from None
        if len(shape) == 2:
            return nn.Parameter(Packed.of([blocks], dtype), requires_grad=False)
        values = first.float() - float(config.model_type.startswith("gemma") and "norm" in name)
        return nn.Parameter(values[... if order is None else order].to(dtype), requires_grad=False)

    for name, module in model.named_modules():
        if not isinstance(weight := getattr(module, "weight", None), nn.Parameter):
            continue
        if name == "lm_head" and config.tie_word_embeddings:
            module.weight = model.get_input_embeddings().weight
        elif name in where and name.startswith(("model.", "lm_head")):
            stem, order = where[name].name, where[name].order
            module.weight = read(f"{stem}.weight", weight.shape, order)
            if hasattr(module, "bias"):
                bias = f"{stem}.bias"
                module.bias = read(bias, weight.shape[:1], order) if bias in unread else None
        else:
            module.to_empty(device="cpu").reset_parameters()
            new += [f"{name}.{suffix}" for suffix, _ in module.named_parameters()]
    for name in unread.keys() - ({"output.weight", "output.bias"} if new else set()):
        raise GgufError(f"{file.path}: the tensor {name!r} is not supported.")
    if model.can_generate():
        model.generation_config.eos_token_id = stop_ids(file.metadata)
    model.name_or_path = model.config.name_or_path = str(file.path.absolute())
    return model.eval(), new


def load_gguf(name: str | os.PathLike[str], dtype: torch.dtype = torch.float32) -> tuple[Any, Any]:
    """The model in a GGUF file, and its tokenizer. The weights stay packed, mapped and frozen.

    Args:
        name: A file, the first part of a split one, or `OWNER/REPOSITORY/FILE` on the hub.
        dtype: What the weights are unpacked to, a block at a time, and the model computes in.
    """
    file = File(locate(os.fspath(name)))
    model = model_of(file, transformers.AutoModelForCausalLM, dtype)[0]
    return model, tokenizer_of(file.metadata)
