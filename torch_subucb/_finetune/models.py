"""Load a model and its tokenizer, and add an adapter."""

from __future__ import annotations

from typing import Any

import peft
import torch
import transformers

from .._extras import require
from .config import ModelConfig
from .errors import UsageError
from .text import locate


def _source(name: str) -> tuple[str, dict[str, Any]]:
    path = locate(name)
    if path.suffix == ".gguf":
        require("gguf", "gguf")
        return str(path.parent), {"gguf_file": path.name}
    return str(path) if path.exists() else name, {}


def _from_pretrained(auto: Any, name: str, **options: Any) -> Any:
    source, extra = _source(name)
    try:
        return auto.from_pretrained(source, **extra, **options)
    except (OSError, ValueError) as error:
        raise UsageError(f"Could not load {name} with {auto.__name__}: {error}") from None


def load_tokenizer(name: str) -> Any:
    return _from_pretrained(transformers.AutoTokenizer, name)


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise UsageError(f"model.device={name} is not usable: {error}") from None


def load_base(config: ModelConfig, labels: list[str] | None) -> tuple[Any, list[str]]:
    """A causal LM, or a classifier for `labels`. Also the names of the weights that are new."""
    options: dict[str, Any] = {"dtype": getattr(torch, config.dtype), "output_loading_info": True}
    device = _device(config.device)
    if config.quantize != "none":
        require("quantize", "bitsandbytes")
        if config.adapter == "none" or config.name.endswith(".gguf"):
            raise UsageError(
                "model.quantize needs an adapter, and a model that is not a GGUF file."
            )
        options["device_map"] = {"": device}
        options["quantization_config"] = transformers.BitsAndBytesConfig(
            load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=options["dtype"]
        )
    elif config.name.endswith(".gguf") and hasattr(transformers, "GgufConfig"):
        options["quantization_config"] = transformers.GgufConfig(dequantize=True)
    auto: Any = transformers.AutoModelForCausalLM
    if labels is not None:
        auto = transformers.AutoModelForSequenceClassification
        options["id2label"] = dict(enumerate(labels))
        options["label2id"] = {label: index for index, label in enumerate(labels)}
        options["ignore_mismatched_sizes"] = True
    model, info = _from_pretrained(auto, config.name, **options)
    masked = type(model.config) in transformers.MODEL_FOR_MASKED_LM_MAPPING
    if labels is None and masked and getattr(model.config, "is_decoder", None) is False:
        raise UsageError(f"{config.name} is an encoder: it takes classification, no label_words.")
    new = [*info["missing_keys"], *(mismatch[0] for mismatch in info["mismatched_keys"])]
    return (model if "device_map" in options else model.to(device)).eval(), new


def add_adapter(model: Any, config: ModelConfig, new: list[str], *, head: bool) -> Any:
    """Freeze all but an adapter and the `new` weights, which are saved with it."""
    if config.adapter == "none":
        return model
    shared: dict[str, Any] = {
        "task_type": "SEQ_CLS" if head else "CAUSAL_LM",
        "modules_to_save": sorted({_outer_module(model, name) for name in new}) or None,
    }
    adapter: peft.PeftConfig
    if config.adapter == "lora":
        adapter = peft.LoraConfig(
            r=config.rank, lora_alpha=config.alpha, target_modules=config.targets, **shared
        )
    else:
        kind = peft.PrefixTuningConfig if config.adapter == "prefix" else peft.PromptTuningConfig
        adapter = kind(num_virtual_tokens=config.virtual_tokens, **shared)
    try:
        return peft.get_peft_model(model, adapter).eval()
    except ValueError as error:
        raise UsageError(f"Could not add the adapter (see model.targets): {error}") from None


def _outer_module(model: Any, weight: str) -> str:
    """`bert.pooler.dense.weight` belongs to `pooler`, and `classifier.bias` to `classifier`."""
    return weight.removeprefix(f"{model.base_model_prefix}.").partition(".")[0]
