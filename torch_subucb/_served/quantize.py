"""Linear layers on ONNX Runtime's `MatMulNBits`, an inference kernel that is fast on a CPU."""

from __future__ import annotations

import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._checks import require_choice
from .._extras import require

BLOCK = 64  # weights that share a scale
_INT8_ACTIVATIONS = 4  # the kernel's `accuracy_level`
_FEWEST_PRODUCTS = 2**25  # that are worth a thread


def _blocks(weight: Tensor, bits: int) -> dict[str, np.ndarray]:
    """Round to the nearest level of each block's range, in the kernel's layout."""
    blocks = F.pad(weight.float(), (0, -weight.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK))
    low, high = blocks.amin(2).clamp_max(0), blocks.amax(2).clamp_min(0)
    scales = ((high - low) / (2**bits - 1)).clamp_min(1e-30)
    zeros = (-low / scales).round()
    levels = blocks.div_(scales[..., None]).round_().add_(zeros[..., None]).clamp_(0, 2**bits - 1)

    def packed(x: Tensor) -> np.ndarray:
        x = x.to(torch.uint8)
        if bits == 4:
            x = F.pad(x, (0, x.shape[-1] % 2))
            x = x[..., ::2] | x[..., 1::2] << 4
        return x.numpy()

    return {"levels": packed(levels), "scales": scales.numpy(), "zeros": packed(zeros)}


def _session(arrays: dict[str, np.ndarray], inputs: int, outputs: int, bits: int) -> Any:
    import onnx
    import onnxruntime
    from onnx import helper

    sizes = {"K": inputs, "N": outputs, "bits": bits, "block_size": BLOCK}
    names = ["x", "levels", "scales", "zeros", *["", "bias"] * ("bias" in arrays)]
    node = helper.make_node(
        "MatMulNBits",
        names,
        ["y"],
        domain="com.microsoft",
        accuracy_level=_INT8_ACTIVATIONS,
        **sizes,
    )
    x, y = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["rows", size])
        for name, size in (("x", inputs), ("y", outputs))
    )
    weights = [onnx.numpy_helper.from_array(array, name) for name, array in arrays.items()]
    opsets = [helper.make_opsetid("", 21), helper.make_opsetid("com.microsoft", 1)]
    graph = helper.make_graph([node], "linear", [x], [y], weights)
    options = onnxruntime.SessionOptions()
    # Each layer has a session, and none should have threads or an arena of its own.
    options.intra_op_num_threads, options.enable_cpu_mem_arena = 1, False
    with tempfile.TemporaryDirectory() as folder:  # given bytes, a session would keep them too
        path = str(Path(folder) / "linear.onnx")
        onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=10), path)
        return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


class QuantizedLinear(nn.Module):
    """A frozen linear layer with weights of 4 or 8 `bits`. It has no backward.

    The kernel alone holds the weights, so they are in no `state_dict`, and copies share them.
    """

    weight = None  # some models ask

    def __init__(self, weight: Tensor, bias: Tensor | None, bits: int) -> None:
        super().__init__()
        (self.out_features, self.in_features), self.bits = weight.shape, bits
        arrays = _blocks(weight.detach(), bits)
        arrays |= {} if bias is None else {"bias": bias.detach().float().numpy()}
        self.nbytes = sum(array.nbytes for array in arrays.values())
        session = _session(arrays, self.in_features, self.out_features, bits)
        self._run = lambda rows: session.run(None, {"x": rows})[0]

    def forward(self, x: Tensor) -> Tensor:
        rows = x.detach().reshape(-1, self.in_features).float().contiguous().numpy()
        threads = torch.get_num_threads()
        parts = min(threads, len(rows), rows.size * self.out_features // _FEWEST_PRODUCTS)
        if parts > 1:
            y = np.concatenate(list(_threads(threads).map(self._run, np.array_split(rows, parts))))
        else:
            y = self._run(rows)
        return torch.from_numpy(y.reshape(*x.shape[:-1], self.out_features)).to(x.dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, bits={self.bits}"


def block_layers(model: nn.Module) -> list[str]:
    """The names of the linear layers in a model's numbered blocks."""
    return [
        name
        for name, module in model.named_modules()
        if (type(module) is nn.Linear or type(module).__name__ == "Conv1D")
        and any(part.isdigit() for part in name.split(".")[:-1])
    ]


def quantized(layer: Any, bits: int) -> QuantizedLinear:
    weight = layer.weight if isinstance(layer, nn.Linear) else layer.weight.T
    return QuantizedLinear(weight, layer.bias, bits)


def require_kernel(device: torch.device) -> None:
    require("quantize", "onnxruntime", "onnx")
    if device.type != "cpu":
        raise ValueError(f"The int8 and int4 kernels run on the CPU, not on {device}.")


def quantize(model: nn.Module, bits: int = 4) -> nn.Module:
    """Put the linear layers of a model's blocks on a CPU inference kernel, in place.

    Embeddings and the output layer stay as they are. It needs the `quantize` extra.
    """
    require_choice("bits", bits, (4, 8))
    if not (names := block_layers(model)):
        raise ValueError("The model has no float linear layers inside numbered blocks.")
    for name in names:
        require_kernel(model.get_submodule(name).weight.device)  # type: ignore[arg-type]
    for name in names:
        model.set_submodule(name, quantized(model.get_submodule(name), bits))
    return model
