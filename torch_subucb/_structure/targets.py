"""Where adapters should go, from a model's names and shapes alone."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from torch import nn

_IN_BLOCK = re.compile(r"(?:.*\.)?\d+\.(.+)")
_POOR = re.compile(r"\.(w?[qk]|query|key|gate|up|router)(_\w+)?$|intermediate")
_FUSED = re.compile(r"qkv|query_key_value|c_attn")


def best_targets(model: nn.Module) -> list[str]:
    """The `target_modules` of a `LoraConfig` on which `SubspaceUCB` learns best.

    Those make attention's values, fused or not, or write to the residual stream. Queries, keys,
    routers and the layers that widen the stream are left out. The model may be quantised, or have
    adapters already. The list is empty if it has no linear layers in numbered blocks.
    """
    layers = [x for x in _linear_layers(model, "") if _IN_BLOCK.fullmatch(x[0])]
    if not layers:
        return []
    widths = Counter(inputs for _, inputs, _ in layers)
    width = getattr(getattr(model, "config", None), "hidden_size", widths.most_common(1)[0][0])
    kept = (
        name
        for name, _, outputs in layers
        if _FUSED.search(name) or (outputs <= width and not _POOR.search(name))
    )
    return sorted({_IN_BLOCK.sub(r"\1", name) for name in kept})


def _linear_layers(module: nn.Module, prefix: str) -> Iterator[tuple[str, int, int]]:
    """Names, inputs and outputs. An adapter's factors are part of the layer that holds them."""
    for name, child in module.named_children():
        inputs = getattr(child, "in_features", getattr(child, "nx", None))  # GPT-2's `Conv1D`
        outputs = getattr(child, "out_features", getattr(child, "nf", None))
        if isinstance(inputs, int) and isinstance(outputs, int):
            yield prefix + name, inputs, outputs
        else:
            yield from _linear_layers(child, f"{prefix}{name}.")
