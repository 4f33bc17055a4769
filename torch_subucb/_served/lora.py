"""Add LoRA by peft, to layers that peft does not know."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from .._extras import require
from .._hooks.linear import sizes_of
from .._tensors import is_packed

_HEADS = ("classifier", "score", "classification_head", "qa_outputs")
_DECOMPRESSED = "compressed-tensors unpacks its weights to run them, so they take a float's memory."
_FROZEN_HEAD = (
    "The model's head `{0}` is frozen, and will not be saved with the adapter. If it is new, set "
    "`task_type` in the `LoraConfig`, or `modules_to_save=['{0}']`."
)


def _is_foreign(module: nn.Module) -> bool:
    """Return whether it is linear, with a weight that is neither float nor bitsandbytes'."""
    if not all(
        isinstance(getattr(module, f"{side}_features", None), int) for side in ("in", "out")
    ):
        return False
    if isinstance(module, nn.Linear):
        return is_packed(module.weight)
    return not any(isinstance(child, nn.Linear) for child in module.modules())


def _stand_in(layer: Any, like: torch.Tensor) -> nn.Linear:
    """Return a linear layer of that shape, whose weight takes no memory."""
    linear = nn.Linear(layer.in_features, layer.out_features, bias=False, device="meta")
    device = next((x.device for x in (*layer.parameters(), *layer.buffers())), like.device)
    zeros = like.new_zeros((), device=device).expand(linear.weight.shape)
    linear.weight = nn.Parameter(zeros, requires_grad=False)
    return linear


def _decompress(model: Any) -> None:
    """Decompress now, or compressed-tensors would hide all weights behind a cache later."""
    if compressor := getattr(getattr(model, "hf_quantizer", None), "compressor", None):
        from compressed_tensors.offload import remove_dispatch

        compressor.decompress_model(model)
        remove_dispatch(model, onload_tensors=True)
        warnings.warn(_DECOMPRESSED, RuntimeWarning, stacklevel=3)


def _without_wrappers(model: nn.Module, config: Any) -> Any:
    """Leave out modules that only share their name with a target, and hold a linear layer.

    Gemma 4's vision tower has those. If no target is a layer itself, peft is left to say so.
    """
    targets, excluded = (getattr(config, f"{x}_modules", None) for x in ("target", "exclude"))
    if not targets or isinstance(targets, str) or isinstance(excluded, str):
        return config
    ends = tuple(f".{target}" for target in targets)
    named = {name: x for name, x in model.named_modules() if f".{name}".endswith(ends)}
    wrappers = [
        name
        for name, module in named.items()
        if sizes_of(module) is None and [type(x) for x in module.children()] == [nn.Linear]
    ]
    if 0 < len(wrappers) < len(named):
        return replace(config, exclude_modules=[*(excluded or ()), *wrappers])
    return config


def add_lora(model: nn.Module, config: Any, **options: Any) -> Any:
    """Call `peft.get_peft_model` on a model whose linear layers may be any inference kernels.

    Such a layer needs the attributes `in_features` and `out_features`. The result is a `PeftModel`,
    and `save_pretrained` writes an adapter that loads on the float model too.

    Args:
        model: It is changed in place.
        config: A `peft.LoraConfig`, or the folder of a saved adapter.
        options: For `peft.get_peft_model`, or `PeftModel.from_pretrained`.
    """
    require("finetune", "peft")
    import peft

    saved = isinstance(config, str | os.PathLike)
    settings = peft.PeftConfig.from_pretrained(str(config)) if saved else config
    _decompress(model)
    foreign = {name: x for name, x in model.named_modules() if name and _is_foreign(x)}
    initial = getattr(settings, "init_lora_weights", True)
    if foreign and (
        getattr(settings, "use_dora", False) or initial not in (True, False, "gaussian")
    ):
        raise ValueError(
            "DoRA, and initialisations such as PiSSA, read the base's weights. An inference kernel "
            "does not give them: use plain LoRA."
        )
    if foreign and getattr(settings, "layer_replication", None):
        raise ValueError("layer_replication copies the base's layers, which needs a float base.")
    if not saved:
        config = _without_wrappers(model, config)
    kept = getattr(settings, "modules_to_save", None) or []
    heads = ["classifier", "score"] if str(settings.task_type).endswith("CLS") else []
    whole = [name for name in foreign for part in (*kept, *heads) if f".{part}." in f".{name}."]
    if whole:
        raise ValueError(
            f"`{whole[0]}` is to be trained whole, but it is quantised. Leave it in float."
        )
    untrained = [
        x
        for x in _HEADS
        if isinstance(getattr(model, x, None), nn.Module) and x not in (*kept, *heads)
    ]
    if untrained and not saved and settings.task_type != "QUESTION_ANS":
        warnings.warn(_FROZEN_HEAD.format(untrained[0]), RuntimeWarning, stacklevel=2)
    floats = (x for x in model.parameters() if x.is_floating_point() and not is_packed(x))
    like = next(floats, torch.zeros(()))
    stand_ins = {_stand_in(layer, like): layer for layer in foreign.values()}
    for name, stand_in in zip(foreign, stand_ins, strict=True):
        model.set_submodule(name, stand_in)
    try:
        if saved:
            return peft.PeftModel.from_pretrained(model, str(config), **options)
        return peft.get_peft_model(model, config, **options)
    except ValueError as error:
        if "is not supported" in str(error):
            error.add_note("A layer of another kind needs `in_features` and `out_features`.")
        raise
    finally:
        for name, module in list(model.named_modules(remove_duplicate=False)):
            if module in stand_ins:
                model.set_submodule(name, stand_ins[module].requires_grad_(False))
