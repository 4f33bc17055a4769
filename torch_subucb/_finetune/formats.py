"""Choose whether a new run keeps its GGUF file packed, and which dtype it computes in."""

from __future__ import annotations

from typing import Any

import torch

from .._private import cpu_has_bfloat16
from .config import Config, ModelConfig
from .errors import UsageError, note
from .models import device_of, is_gguf, is_read_by_us, open_gguf

_NARROW = 512  # a narrower model spends its time outside its products


def keep_packed(config: Config) -> dict[str, Any]:
    """Return the settings that it chose."""
    model = config.model
    if model.quantize != "none" or not is_gguf(model.name):
        return {}
    if not is_read_by_us(model):
        name = open_gguf(model).architecture
        if "model.quantize" not in config.given and model.adapter != "none":
            raise UsageError(
                f"The architecture {name!r} cannot stay packed, so nothing could be written for "
                "llama.cpp. With model.quantize=none, transformers unpacks it if it can."
            )
        note(
            f"transformers unpacks the {name} file to {model.dtype}. That model may differ from "
            "llama.cpp's, and no GGUF is written."
        )
        return {}
    if model.adapter == "none":
        note(
            f"All weights train, so the file is unpacked to {model.dtype}, and no GGUF is written."
        )
        return {}
    model.quantize = "gguf"
    return {"model.quantize": "gguf"}


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bfloat16()


def fastest_dtype(model: ModelConfig, stored: Any) -> dict[str, Any]:
    """Choose the dtype, and return it as a setting. Whole weights that train keep their 32 bits."""
    wide = getattr(stored.get_text_config(), "hidden_size", 0) >= _NARROW
    if not (wide and model.adapter != "none" and _has_bfloat16(device_of(model))):
        return {}
    model.dtype = "bfloat16"
    return {"model.dtype": model.dtype}
