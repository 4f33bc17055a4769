"""How a new run holds its model: packed if it is a GGUF file, and in the device's fastest dtype."""

from __future__ import annotations

from typing import Any

import torch

from .._private import cpu_has_bfloat16
from .config import Config, ModelConfig
from .errors import note
from .models import device_of, is_gguf, open_gguf

_NARROW = 512  # a narrower model spends its time outside its products


def keep_packed(config: Config) -> dict[str, Any]:
    """Returns the settings that it chose. Runs under earlier rules had transformers unpack it."""
    model = config.model
    if not config.uses.picks_format or model.quantize != "none" or not is_gguf(model.name):
        return {}
    name = open_gguf(model).metadata.get("general.architecture")
    from transformers.integrations.gguf import GGUF_CONFIG_ARCHS
    from transformers.modeling_gguf_pytorch_utils import GGUF_SUPPORTED_ARCHITECTURES

    from .._gguf.config import MODEL_TYPES

    is_other = name in {*GGUF_SUPPORTED_ARCHITECTURES, *GGUF_CONFIG_ARCHS} - MODEL_TYPES.keys()
    if is_other or model.adapter == "none":
        cause = f"The architecture {name} cannot stay packed" if is_other else "All weights train"
        note(
            f"{cause}, so transformers unpacks the file to {model.dtype}. That model may differ "
            "from llama.cpp's, and no GGUF is written."
        )
        return {}
    model.quantize = "gguf"
    return {"model.quantize": "gguf"}


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bfloat16()


def fastest_dtype(model: ModelConfig, stored: Any) -> dict[str, Any]:
    """Likewise. `stored` is the model's own config. Whole weights that train keep their 32 bits."""
    wide = getattr(stored.get_text_config(), "hidden_size", 0) >= _NARROW
    if not (wide and model.adapter != "none" and _has_bfloat16(device_of(model))):
        return {}
    model.dtype = "bfloat16"
    return {"model.dtype": model.dtype}
