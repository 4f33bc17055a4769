"""Express a file's rotary embedding, as transformers' `rope_parameters`."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from . import GgufError
from .blocks import Blocks
from .file import File
from .keys import Keys

ROPE_TENSORS = ("rope_freqs.weight", "rope_factors_long.weight", "rope_factors_short.weight")


def stored_factors(file: File, name: str) -> Tensor:
    if name not in file.tensors:
        raise GgufError(f"{file.path} lacks the tensor {name}.")
    return Blocks(file.tensors[name]).rows(slice(None), torch.float32)[0]


def rope_of(keys: Keys, context: int, pairs: int) -> dict[str, Any]:
    """Long-context factors are those that llama.cpp takes at the model's whole context."""
    kind, base = keys.take("rope.scaling.type", "linear"), keys.number("rope.freq_base", 1e4)
    stretch = keys.number("rope.scaling.factor", keys.number("rope.scale_linear", 0))
    if kind == "none" or not stretch:
        stretch = 1.0
    gain = keys.number("rope.scaling.attn_factor", 1)
    original = keys.count("rope.scaling.original_context_length", context)
    names = [ROPE_TENSORS[0], ROPE_TENSORS[1 if context > original else 2]]
    stored = next((name for name in names if name in keys.file.tensors), None)
    if kind not in ("none", "linear", "longrope", "yarn") or (kind == "yarn" and stored):
        raise GgufError(f"{keys.file.path}: rope.scaling.type {kind!r} is not supported here.")
    scaled = {"rope_theta": base, "factor": stretch, "original_max_position_embeddings": original}
    if kind == "yarn":
        return scaled | _yarn(keys, stretch, gain)
    if stored is None and gain == 1:
        linear = {"rope_type": "linear", "factor": stretch}
        return {"rope_theta": base} | (linear if stretch != 1 else {"rope_type": "default"})
    factors = stored_factors(keys.file, stored) if stored else torch.ones(pairs)
    if len(factors) != pairs:
        raise GgufError(f"{keys.file.path}: {stored} has {len(factors)} values, not {pairs}.")
    both = dict.fromkeys(("short_factor", "long_factor"), (stretch * factors).tolist())
    return scaled | both | {"rope_type": "longrope", "attention_factor": gain}


def _yarn(keys: Keys, stretch: float, gain: float) -> dict[str, Any]:
    """Of the architectures here, llama.cpp reads YaRN's other keys for `mistral3` alone."""
    growth = math.log(max(stretch, 1)) / 10
    found = {"rope_type": "yarn", "attention_factor": gain * (1 + growth)}
    if keys.file.architecture != "mistral3":
        return found
    divisor = 1 + growth * keys.number("rope.scaling.yarn_log_multiplier", 0)
    return found | {
        "attention_factor": gain * (1 + growth) / divisor,
        "beta_fast": keys.number("rope.scaling.yarn_beta_fast", 32),
        "beta_slow": keys.number("rope.scaling.yarn_beta_slow", 1),
    }
