"""Say where each of a model's tensors lies in its file, and in which order."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import gguf
import torch
from torch import Tensor

from .architectures import architecture_of
from .file import File
from .rope import ROPE_TENSORS

# The ends of names that the `gguf` package's table has in another form.
_RENAMED = {
    ".dt_bias": ".dt_proj.bias",
    ".layer_scalar": ".layer_scalar.weight",
    ".experts.down_proj": ".experts.down_proj.weight",
    ".router.scale": ".router.proj.scale",
    ".router.per_expert_scale": ".experts.down_proj.scale",
}
# A file may hold two layers that read the same input as one: its name, and whether this is first.
_FUSED = {
    "attn_qkv": ("attn_qkv_gate", True),
    "attn_gate": ("attn_qkv_gate", False),
    "ssm_beta": ("ssm_beta_alpha", True),
    "ssm_alpha": ("ssm_beta_alpha", False),
}
_BY_VALUE_HEAD = ("attn_qkv", "attn_gate", "ssm_conv1d", "ssm_alpha", "ssm_beta", "ssm_a", "ssm_dt")


@dataclass(frozen=True)
class Place:
    """The model's row i is the row `rows[i]` of the file's tensor, and likewise for columns."""

    name: str
    rows: Tensor | None = None
    columns: Tensor | None = None
    is_part: bool = False  # whether the file's tensor has other rows too


def places(model: Any, file: File) -> dict[str, Place]:
    """Return them by the names in the `state_dict` of the model without adapters."""
    kinds = {name: kind for kind, name in gguf.MODEL_ARCH_NAMES.items()}
    table = gguf.get_tensor_name_map(kinds[file.architecture], model.config.num_hidden_layers)
    found = {}
    for key, tensor in model.state_dict().items():
        key = key.replace(".base_layer.", ".")
        ends = [end for end in _RENAMED if key.endswith(end)]
        known = key.removesuffix(ends[0]) + _RENAMED[ends[0]] if ends else key
        name = table.get_name(known, (".weight", ".bias", ".scale"))
        if key.endswith(".experts.gate_up_proj"):
            name = f"blk.{key.split('.')[2]}.ffn_gate_up_exps.weight"
        if name and key.startswith(("model.", "lm_head")):
            found[key] = _fused(_ordered(name, tensor.shape, model.config, file), len(tensor), file)
    return found


def _kind(name: str) -> str:
    """Return "attn_q" for "blk.3.attn_q.weight"."""
    return name.split(".")[2 if name.startswith("blk.") else 0]


def _ordered(name: str, shape: torch.Size, config: Any, file: File) -> Place:
    kind = _kind(name)
    if architecture_of(file).interleaves and kind in ("attn_q", "attn_k"):
        return Place(name, torch.arange(shape[0]).view(-1, config.head_dim // 2, 2).mT.flatten())
    if name.endswith("ssm_out.weight"):
        return Place(name, columns=_value_order(config, shape[1]))
    if kind in _BY_VALUE_HEAD and hasattr(config, "linear_num_value_heads"):
        return Place(name, _value_order(config, shape[0]))
    return Place(name)


def _value_order(config: Any, size: int) -> Tensor | None:
    """Qwen3.5 groups its value heads by their key head, and the file deals them out in turn.

    They come last, after any queries and keys. Each has its own width, or else a single entry.
    """
    keys, heads = config.linear_num_key_heads, config.linear_num_value_heads
    if keys == heads:
        return None
    width = 1 if size == heads else config.linear_value_head_dim
    before, values = torch.arange(size).split([size - heads * width, heads * width])
    return torch.cat([before, values.view(-1, keys, width).transpose(0, 1).flatten()])


def _fused(place: Place, height: int, file: File) -> Place:
    kind = _kind(place.name)
    whole, is_first = _FUSED.get(kind, (kind, True))
    name = place.name.replace(kind, whole)
    if place.name in file.tensors or name not in file.tensors:
        return place
    rows = torch.arange(height) if place.rows is None else place.rows
    start = 0 if is_first else file.tensors[name].shape[0] - height
    return replace(place, name=name, rows=rows + start, is_part=True)


def is_spare(name: str, config: Any, file: File) -> bool:
    """Return whether llama.cpp too would compute the next token without this tensor of the file."""
    if not (block := re.match(r"blk\.(\d{1,9})\.", name)):
        return name in ROPE_TENSORS
    left = config.num_hidden_layers - int(block[1])
    drafts = file.metadata.get(f"{file.architecture}.nextn_predict_layers", 0)
    shares_keys = 0 < left <= getattr(config, "num_kv_shared_layers", 0)
    return -drafts < left <= 0 or (
        shares_keys and _kind(name) in ("attn_k", "attn_v", "attn_k_norm")
    )
