"""List the architectures that stay packed, and what each adds to Llama's settings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from . import GgufError
from .file import File
from .keys import Keys
from .rope import stored_factors

Settings = dict[str, Any]  # of one of transformers' configs
_GEMMA_27B = {"gemma2": 46, "gemma3": 62}  # blocks, by which llama.cpp knows its attention's scale


def _llama(keys: Keys, settings: Settings) -> Settings:
    biases = [name for name in keys.file.tensors if name.endswith(".bias")]
    return {
        "attention_bias": any(".attn_" in name for name in biases),
        "mlp_bias": any(".ffn_" in name for name in biases),
    }


def _mistral3(keys: Keys, settings: Settings) -> Settings:
    """Ministral 3 scales its queries with their position. Mistral Small is a Llama."""
    if not (temperature := keys.number("attention.temperature_scale", 0)):
        return _llama(keys, settings)
    rope = settings["rope_parameters"]
    if rope["rope_type"] != "yarn":
        raise keys.error("attention.temperature_scale", "is supported only with YaRN")
    rope = rope | {"llama_4_scaling_beta": temperature}
    return {"model_type": "ministral3", "rope_parameters": rope}


def _smollm3(keys: Keys, settings: Settings) -> Settings:
    turns = [(n + 1) % 4 != 0 for n in range(settings["num_hidden_layers"])]
    keys.allow(turns, "attention.rope_pattern")
    return {"no_rope_layers": list(map(int, turns))}


def _granite(keys: Keys, settings: Settings) -> Settings:
    if keys.peek("rope.scaling.finetuned") is False:
        raise keys.error("rope.scaling.finetuned", "switches RoPE off, which is not supported")
    keys.ignore("ssm.", "expert_shared_")  # a dense Granite 4 has the keys of the hybrid ones
    return _llama(keys, settings) | {
        "attention_multiplier": keys.number("attention.scale", 0) or settings["head_dim"] ** -0.5,
        "embedding_multiplier": keys.number("embedding_scale", 0) or 1.0,
        "residual_multiplier": keys.number("residual_scale", 0) or 1.0,
        "logits_scaling": keys.number("logit_scale"),
    }


def _qwen3_moe(keys: Keys, settings: Settings) -> Settings:
    used = keys.count("expert_used_count")
    usual_width = settings["intermediate_size"] // used
    return {
        "num_experts": keys.count("expert_count"),
        "num_experts_per_tok": used,
        "moe_intermediate_size": keys.count("expert_feed_forward_length", usual_width),
        "norm_topk_prob": True,
    }


def _qwen35(keys: Keys, settings: Settings) -> Settings:
    """Its last blocks may only draft further tokens. Text has the same place in every section."""
    blocks = settings["num_hidden_layers"] - keys.count("nextn_predict_layers", 0, least=0)
    interval, heads = keys.count("full_attention_interval", 4), keys.count("ssm.time_step_rank")
    usual = [(n + 1) % interval != 0 for n in range(blocks)]
    recurrent = keys.by_block("attention.recurrent_layers", blocks, usual, least=0)
    sections = keys.by_block("rope.dimension_sections", 3, least=0)
    rope = {"partial_rotary_factor": 1.0, "mrope_section": sections} | settings["rope_parameters"]
    return {
        "num_hidden_layers": blocks,
        "layer_types": ["linear_attention" if x else "full_attention" for x in recurrent],
        "linear_conv_kernel_dim": keys.count("ssm.conv_kernel"),
        "linear_key_head_dim": keys.count("ssm.state_size"),
        "linear_num_key_heads": keys.count("ssm.group_count"),
        "linear_num_value_heads": heads,
        "linear_value_head_dim": keys.count("ssm.inner_size") // heads,
        "rope_parameters": rope,
    }


def _windows(keys: Keys, settings: Settings, window: int, period: int, cap: float) -> Settings:
    """Return what Gemma 2 and its successors share. The arguments are llama.cpp's defaults."""
    window = keys.count("attention.sliding_window", window, least=0)
    blocks, name = settings["num_hidden_layers"], "attention.sliding_window_pattern"
    if isinstance(keys.peek(name), list):
        slides = keys.by_block(name, blocks, least=0)
    else:
        period = keys.count(name, period, least=0)
        slides = [not period or (n + 1) % period for n in range(blocks)]
    return {
        "sliding_window": window or settings["max_position_embeddings"],
        "layer_types": ["sliding_attention" if window and x else "full_attention" for x in slides],
        "final_logit_softcapping": keys.number("final_logit_softcapping", cap) or None,
    }


def _query_scalar(keys: Keys, settings: Settings) -> Settings:
    size = settings["head_dim"]
    if settings["num_hidden_layers"] == _GEMMA_27B[keys.file.architecture]:
        size = settings["hidden_size"] // settings["num_attention_heads"]
    return {"query_pre_attn_scalar": size}


def _two_ropes(keys: Keys, full: Settings) -> Settings:
    sliding = {"rope_type": "default", "rope_theta": keys.number("rope.freq_base_swa", 1e4)}
    return {"rope_parameters": {"full_attention": full, "sliding_attention": sliding}}


def _gemma2(keys: Keys, settings: Settings) -> Settings:
    keys.allow(settings["rope_parameters"]["rope_theta"], "rope.freq_base_swa")
    return {
        **_windows(keys, settings, window=4096, period=2, cap=30),
        **_query_scalar(keys, settings),
        "attn_logit_softcapping": keys.number("attn_logit_softcapping", 50),
        "attn_implementation": "eager",  # the others leave out the cap
    }


def _gemma3(keys: Keys, settings: Settings) -> Settings:
    return {
        **_windows(keys, settings, window=0, period=6, cap=0),
        **_query_scalar(keys, settings),
        **_two_ropes(keys, settings["rope_parameters"]),
    }


def _gemma4(keys: Keys, settings: Settings) -> Settings:
    """Blocks with a window have heads of their own, and the last blocks may share their keys."""
    blocks, tensors = settings["num_hidden_layers"], keys.file.tensors
    found = _windows(keys, settings, window=0, period=6, cap=0)
    counts = keys.by_block("attention.head_count_kv", blocks)
    heads = dict(zip(found["layer_types"], counts, strict=True))
    widths = keys.by_block("feed_forward_length", blocks)
    size = keys.count("attention.key_length_swa")
    keys.allow(size, "attention.value_length_swa", "rope.dimension_count_swa")
    turned = (stored_factors(keys.file, "rope_freqs.weight") == 1).float().mean().item()
    full = {"rope_type": "proportional", "partial_rotary_factor": turned}
    found |= _two_ropes(keys, full | {"rope_theta": settings["rope_parameters"]["rope_theta"]})
    if experts := keys.count("expert_count", 0, least=0):
        found |= {
            "enable_moe_block": True,
            "num_experts": experts,
            "top_k_experts": keys.count("expert_used_count"),
            "moe_intermediate_size": keys.count("expert_feed_forward_length"),
        }
    return found | {
        "head_dim": size,
        "global_head_dim": settings["head_dim"],
        "num_key_value_heads": heads.get("sliding_attention", counts[0]),
        "num_global_key_value_heads": heads.get("full_attention"),
        "attention_k_eq_v": any(
            f"blk.{n}.attn_k.weight" in tensors and f"blk.{n}.attn_v.weight" not in tensors
            for n in range(blocks)
        ),
        "intermediate_size": widths[0],
        "use_double_wide_mlp": widths[-1] != widths[0],
        "num_kv_shared_layers": keys.count("attention.shared_kv_layers", 0, least=0),
        "hidden_size_per_layer_input": keys.count("embedding_length_per_layer_input", least=0),
        "vocab_size_per_layer_input": settings["vocab_size"],
    }


@dataclass(frozen=True)
class Architecture:
    model_type: str  # transformers' name for it
    settings: Callable[[Keys, Settings], Settings] = lambda keys, settings: {}
    interleaves: bool = False  # whether the file interleaves the halves of each query and key
    shifts_norms: bool = False  # whether it holds 1 + w, for a norm whose weight is w
    turns_part: bool = False  # whether RoPE may leave a part of each head alone
    varies: bool = False  # whether its blocks differ in size, so that `settings` reads those


ARCHITECTURES = {
    "llama": Architecture("llama", _llama, interleaves=True),
    "mistral3": Architecture("llama", _mistral3, interleaves=True),
    "smollm3": Architecture("smollm3", _smollm3, interleaves=True),
    "granite": Architecture("granite", _granite, interleaves=True),
    "qwen2": Architecture("qwen2"),
    "qwen3": Architecture("qwen3"),
    "qwen3moe": Architecture("qwen3_moe", _qwen3_moe),
    "qwen35": Architecture("qwen3_5_text", _qwen35, shifts_norms=True, turns_part=True),
    "gemma": Architecture("gemma", shifts_norms=True),
    "gemma2": Architecture("gemma2", _gemma2, shifts_norms=True),
    "gemma3": Architecture("gemma3_text", _gemma3, shifts_norms=True),
    "gemma4": Architecture("gemma4_text", _gemma4, varies=True),
    "phi3": Architecture("phi3", turns_part=True),
}


def architecture_of(file: File) -> Architecture:
    if (kind := file.metadata.get("general.type", "model")) != "model":
        raise GgufError(f"{file.path} holds no model: its type is {kind!r}.")
    if file.architecture not in ARCHITECTURES:
        raise GgufError(
            f"{file.path} has the architecture {file.architecture!r}. "
            f"These stay packed: {', '.join(ARCHITECTURES)}."
        )
    return ARCHITECTURES[file.architecture]
