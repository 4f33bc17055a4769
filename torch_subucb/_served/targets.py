"""Find where adapters should go, from a model's names and shapes alone."""

from __future__ import annotations

import re
from collections.abc import Iterator

from torch import nn

from .._hooks.linear import sizes_of

_IN_BLOCK = re.compile(r"(?:.*\.)?\d+\.(.+)")
_ROUTER = re.compile(r"\.(gate|\w+_gate|router)(\.\w+)?$")
_MAMBAS = ("mamba", "mamba2", "falcon_mamba", "falcon_h1", "nemotron_h")


def linear_targets(model: nn.Module) -> list[str]:
    """Return LoRA's `target_modules` for every linear layer of a model's numbered blocks.

    `SubspaceUCB` learns best on those. Unlike peft's "all-linear", it finds inference kernels, and
    leaves out heads, poolers and routers. The list is empty if there are no such layers.
    """
    is_mamba = getattr(getattr(model, "config", None), "model_type", None) in _MAMBAS
    names = [name for name in linear_layers_in_blocks(model) if not is_router(name)]
    if is_mamba:  # peft refuses its `out_proj`, which fused kernels do not call
        names = [name for name in names if not name.endswith(".out_proj")]
    return sorted({_IN_BLOCK.sub(r"\1", name) for name in names})


def linear_layers_in_blocks(model: nn.Module) -> list[str]:
    return [name for name in _linear_layers(model, "") if _IN_BLOCK.fullmatch(name)]


def is_router(name: str) -> bool:
    return _ROUTER.search(name) is not None


def _linear_layers(module: nn.Module, prefix: str) -> Iterator[str]:
    """Yield their names. An adapter's factors are part of the layer that holds them."""
    for name, child in module.named_children():
        if sizes_of(child):
            yield prefix + name
        else:
            yield from _linear_layers(child, f"{prefix}{name}.")
