"""Where adapters should go, from a model's names and shapes alone."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from torch import nn

from .._hooks.linear import sizes_of

_IN_BLOCK = re.compile(r"(?:.*\.)?\d+\.(.+)")
_POOR = re.compile(r"\.(w?[qk]|query|key|gate|up|router)(_\w+)?$|intermediate")
_ROUTER = re.compile(r"\.(gate|\w+_gate|router)(\.\w+)?$")
_FUSED = re.compile(r"qkv|query_key_value|c_attn")
_MAMBAS = ("mamba", "mamba2", "falcon_mamba", "falcon_h1", "nemotron_h")


def linear_targets(model: nn.Module) -> list[str]:
    """The `target_modules` of a `LoraConfig` for every linear layer of a model's numbered blocks.

    `SubspaceUCB` learns best on those. Unlike peft's "all-linear", it finds inference kernels, and
    leaves out heads, poolers and routers. The list is empty if there are no such layers.
    """
    return sorted(
        {_IN_BLOCK.sub(r"\1", name) for name, _, _ in _layers(model) if not is_router(name)}
    )


def is_router(name: str) -> bool:
    return _ROUTER.search(name) is not None


def best_targets(model: nn.Module) -> list[str]:
    """The targets of adapters that earlier releases made. New ones do better on `linear_targets`.

    These make attention's values, fused or not, or write to the residual stream. Stored adapters
    depend on the result, so it never changes.
    """
    if not (layers := _layers(model)):
        return []
    widths = Counter(inputs for _, inputs, _ in layers)
    width = getattr(getattr(model, "config", None), "hidden_size", widths.most_common(1)[0][0])
    kept = (
        name
        for name, _, outputs in layers
        if _FUSED.search(name) or (outputs <= width and not _POOR.search(name))
    )
    return sorted({_IN_BLOCK.sub(r"\1", name) for name in kept})


def _layers(model: nn.Module) -> list[tuple[str, int, int]]:
    """Those of the blocks. peft refuses a Mamba's `out_proj`, which fused kernels do not call."""
    is_mamba = getattr(getattr(model, "config", None), "model_type", None) in _MAMBAS
    layers = (x for x in _linear_layers(model, "") if _IN_BLOCK.fullmatch(x[0]))
    return [x for x in layers if not (is_mamba and x[0].endswith(".out_proj"))]


def _linear_layers(module: nn.Module, prefix: str) -> Iterator[tuple[str, int, int]]:
    """Names, inputs and outputs. An adapter's factors are part of the layer that holds them."""
    for name, child in module.named_children():
        if sizes := sizes_of(child):
            yield prefix + name, *sizes
        else:
            yield from _linear_layers(child, f"{prefix}{name}.")
