"""Load a model onto the int8 or int4 kernel, without ever holding all its float weights."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from typing import Any

from accelerate.hooks import remove_hook_from_module
from accelerate.utils import align_module_device
from torch import nn

from .._served.quantize import KERNELS, block_layers, pack
from .errors import UsageError

BITS = {"int8": 8, "int4": 4}


def _places(module: nn.Module, layers: set[str], prefix: str = "") -> dict[str, str]:
    """Return a device map that leaves `layers` on the disk."""
    if prefix[:-1] in layers or not any(name.startswith(prefix) for name in layers):
        return {prefix[:-1]: "disk" if prefix[:-1] in layers else "cpu"}
    tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
    places = {prefix + name: "cpu" for name, _ in tensors}
    for name, child in module.named_children():
        places |= _places(child, layers, f"{prefix}{name}.")
    return places


def load_quantized(load: Callable[..., Any], skeleton: nn.Module, bits: int) -> tuple[Any, Any]:
    """Return the model and its loading info. `skeleton` is the same model, with no weights."""
    if not (layers := block_layers(skeleton)):
        raise UsageError("model.quantize found no linear layers in this model's blocks.")
    with tempfile.TemporaryDirectory() as folder:
        model, info = load(device_map=_places(skeleton, set(layers)), offload_folder=folder)
        for name in layers:
            with align_module_device(layer := model.get_submodule(name), "cpu"):
                model.set_submodule(name, pack(skeleton.get_submodule(name), KERNELS[bits], layer))
    remove_hook_from_module(model, recurse=True)
    del model.hf_device_map
    return model, info
