"""From a file's keys to transformers' config. A key that is not known is refused."""

from __future__ import annotations

import math
from typing import Any

import torch
import transformers

from . import GgufError
from .blocks import Blocks
from .file import File
from .tokenizer import special_ids

MODEL_TYPES = {
    "llama": "llama",
    "mistral3": "llama",
    "qwen2": "qwen2",
    "qwen3": "qwen3",
    "gemma": "gemma",
    "gemma2": "gemma2",
    "gemma3": "gemma3_text",
    "phi3": "phi3",
}
ROPE_TENSORS = ("rope_freqs.weight", "rope_factors_long.weight", "rope_factors_short.weight")
# llama.cpp reads a window for Gemma 2 and 3 alone.
_IGNORED = {"vocab_size", "rope.scaling.finetuned", "attention.sliding_window", "pooling_type"}
_NEUTRAL = {"expert_count": 0, "expert_used_count": 0, "attention.causal": True}
_GEMMA_27B = {
    "gemma2": 46,
    "gemma3": 62,
}  # blocks, by which llama.cpp knows their attention's scale


def architecture_of(file: File) -> str:
    if file.metadata.get("general.type", "model") != "model":
        raise GgufError(
            f"{file.path} holds no model: its type is {file.metadata['general.type']!r}."
        )
    if (name := file.metadata.get("general.architecture")) not in MODEL_TYPES:
        known = ", ".join(MODEL_TYPES)
        raise GgufError(f"{file.path} has the architecture {name!r}. These stay packed: {known}.")
    return name


def config_of(file: File) -> Any:
    name = architecture_of(file)
    keys = {k.partition(".")[2]: x for k, x in file.metadata.items() if k.startswith(f"{name}.")}
    try:
        settings = _settings(file, name, keys)
    except KeyError as error:
        raise GgufError(f"{file.path} lacks {error}.") from None
    unknown = [f"{name}.{k}" for k, x in keys.items() if k not in _IGNORED and _NEUTRAL.get(k) != x]
    for key in unknown + [key for key in file.metadata if "hadamard" in key]:
        raise GgufError(f"{file.path}: the key {key!r} may change the model, and is not supported.")
    return transformers.AutoConfig.for_model(MODEL_TYPES[name], **settings)


def _settings(file: File, name: str, keys: dict[str, Any]) -> dict[str, Any]:
    """It takes out of `keys` what it honours."""
    width, heads = keys.pop("embedding_length"), keys.pop("attention.head_count")
    if not isinstance(heads, int):
        raise GgufError(f"{file.path}: attention.head_count differs between blocks.")
    size, blocks = keys.pop("attention.key_length", width // heads), keys.pop("block_count")
    ids, context = special_ids(file.metadata), keys.pop("context_length")
    turned = keys.pop("rope.dimension_count", size) if name == "phi3" else size
    for key in ("attention.value_length", "rope.dimension_count"):
        if keys.get(key) == size:
            del keys[key]
    rope = _rope(file, keys, context, turned // 2)
    settings = {
        "vocab_size": file.tensors["token_embd.weight"].shape[0],
        "tie_word_embeddings": "output.weight" not in file.tensors,
        "hidden_size": width,
        "intermediate_size": keys.pop("feed_forward_length"),
        "num_hidden_layers": blocks,
        "num_attention_heads": heads,
        "num_key_value_heads": keys.pop("attention.head_count_kv", heads),
        "head_dim": size,
        "rms_norm_eps": keys.pop("attention.layer_norm_rms_epsilon"),
        "max_position_embeddings": context,
        "rope_parameters": rope
        | ({"partial_rotary_factor": turned / size} if turned < size else {}),
        **{f"{kind}_token_id": ids.get(kind) for kind in ("bos", "eos", "pad")},
    }
    if name not in _GEMMA_27B:
        return settings
    second = name == "gemma2"
    window = keys.pop("attention.sliding_window", 4096 * second)
    pattern = keys.pop("attention.sliding_window_pattern", 2 if second else 6)
    if isinstance(pattern, int):
        pattern = [not pattern or (n + 1) % pattern for n in range(blocks)]
    near = rope if second else {"rope_type": "default", "rope_theta": 10000.0}
    if not second or keys.get("rope.freq_base_swa") == rope["rope_theta"]:
        near = near | {"rope_theta": keys.pop("rope.freq_base_swa", near["rope_theta"])}
    return settings | {
        "query_pre_attn_scalar": width // heads if blocks == _GEMMA_27B[name] else size,
        "sliding_window": window or context,
        "layer_types": [f"{'sliding' if window and x else 'full'}_attention" for x in pattern],
        "final_logit_softcapping": keys.pop("final_logit_softcapping", 30.0 * second) or None,
        "attn_logit_softcapping": keys.pop("attn_logit_softcapping", 50.0) if second else None,
        "rope_parameters": rope if second else {"full_attention": rope, "sliding_attention": near},
        **({"attn_implementation": "eager"} if second else {}),  # the others leave out the cap
    }


def _rope(file: File, keys: dict[str, Any], context: int, pairs: int) -> dict[str, Any]:
    """Long-context factors are those that llama.cpp takes at the model's whole context."""
    kind, base = keys.pop("rope.scaling.type", "linear"), keys.pop("rope.freq_base", 10000.0)
    stretch = keys.pop("rope.scaling.factor", keys.pop("rope.scale_linear", 0)) or 1.0
    stretch, gain = 1.0 if kind == "none" else stretch, keys.pop("rope.scaling.attn_factor", 1.0)
    original = keys.pop("rope.scaling.original_context_length", context)
    names = [ROPE_TENSORS[0], ROPE_TENSORS[1 if context > original else 2]]
    stored = next((file.tensors[name] for name in names if name in file.tensors), None)
    if kind not in ("none", "linear", "longrope", "yarn") or (kind == "yarn" and stored):
        raise GgufError(f"{file.path}: rope.scaling.type {kind!r} is not supported here.")
    scaled = {"rope_theta": base, "factor": stretch, "original_max_position_embeddings": original}
    if kind == "yarn":
        return scaled | {"rope_type": kind, "attention_factor": gain * (1 + math.log(stretch) / 10)}
    if stored is None and gain == 1:
        linear = {"rope_type": "linear", "factor": stretch}
        return {"rope_theta": base} | (linear if stretch != 1 else {"rope_type": "default"})
    factors = Blocks(stored).rows(slice(None), torch.float32)[0] if stored else torch.ones(pairs)
    both = dict.fromkeys(("short_factor", "long_factor"), (stretch * factors).tolist())
    return scaled | both | {"rope_type": "longrope", "attention_factor": gain}
