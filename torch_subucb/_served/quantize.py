"""Round the weights of a model's blocks, and leave its modules in place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._checks import require_choice
from .._extras import require
from .._packed import Matrix, Packed
from .._tensors import is_packed
from .kernels import Int4, Int8, require_cpu
from .targets import is_router

KERNELS = {4: Int4, 8: Int8}


def _is_conv1d(module: nn.Module) -> bool:
    """Return whether it is GPT-2's linear layer, whose weight is transposed."""
    return type(module).__name__ == "Conv1D"


def experts_of(module: nn.Module) -> dict[str, Tensor]:
    """Return the stacks of matrices in one of transformers' fused mixtures."""
    params = module.named_parameters(recurse=False) if "Experts" in type(module).__name__ else ()
    return {name: x for name, x in params if x.ndim == 3 and not is_packed(x)}


def block_layers(model: nn.Module) -> list[str]:
    """Return the names of the float linear layers and fused experts in numbered blocks."""
    adapters = tuple(
        f"{name}.{part}."
        for name, module in model.named_modules()
        for part in getattr(module, "adapter_layer_names", ())
    )

    def is_linear(name: str, module: Any) -> bool:
        subclass = isinstance(module, nn.Linear) and not is_router(name)
        known = type(module) is nn.Linear or _is_conv1d(module) or subclass
        return known and type(getattr(module, "weight", None)) is nn.Parameter

    return [
        name
        for name, module in model.named_modules()
        if any(part.isdigit() for part in name.split(".")[:-1]) and not name.startswith(adapters)
        if is_linear(name, module) or experts_of(module)
    ]


def pack(layer: Any, kind: Callable[[Tensor], Matrix], source: Any = None) -> nn.Module:
    """Give `layer` packed weights: its own, or those of a `source` of the same class."""
    source = layer if source is None else source
    experts = experts_of(source)
    flipped = _is_conv1d(layer) or getattr(layer, "is_transposed", False)
    for name, weight in list(source.named_parameters(recurse=False)):
        value = weight.detach().clone() if weight.ndim < 2 else weight.detach()
        if name in (experts or ["weight"]):
            stack = value if experts else value[None]
            matrices = [kind(x.T if flipped else x) for x in stack]
            value = Packed.of(matrices, value.dtype, stacked=bool(experts), flipped=flipped)
        delattr(layer, name)
        layer.register_buffer(name, value)
    layer.register_load_state_dict_pre_hook(_keep_missing)
    if experts and hasattr(layer, "config"):  # the other ways multiply by whole stacks
        layer.config._experts_implementation = "eager"
    return layer


def _keep_missing(layer: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A `state_dict` that was stored before cb3b956 lacks these layers, and must still load."""
    for name, x in layer.named_buffers(recurse=False):
        state.setdefault(prefix + name, x)


def quantize(model: nn.Module, bits: int = 4) -> nn.Module:
    """Put the linear layers and experts of a model's blocks on a CPU inference kernel, in place.

    Embeddings, the output layer and adapters stay as they are. It needs the `quantize` extra.
    """
    require_choice("bits", bits, tuple(KERNELS))
    if not (layers := list(map(model.get_submodule, block_layers(model)))):
        raise ValueError("The model has no float linear layers inside numbered blocks.")
    require("quantize", "onnxruntime", "onnx")
    for layer in layers:
        require_cpu(next(layer.parameters()).device)
    for layer in layers:
        pack(layer, KERNELS[bits])
    return model
