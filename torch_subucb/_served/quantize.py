"""Linear layers on ONNX Runtime's inference kernels, which are fast on a CPU."""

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
from .._oracle.replay.generators import KERNEL_THREADS

BLOCK = 64  # 4-bit weights that share a scale
_LARGEST_INT8 = 63  # without VNNI, an x86 CPU's sums of larger ones would saturate
_FEWEST_PRODUCTS = 2**29  # that are worth a thread


def _int4(weight: Tensor) -> tuple[str, dict[str, Any], list[Tensor]]:
    """The operator, its attributes and its weights. Each block is rounded within its own range."""
    blocks = F.pad(weight, (0, -weight.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK))
    low, high = blocks.amin(2).clamp_max(0), blocks.amax(2).clamp_min(0)
    scales = ((high - low) / 15).clamp_min(1e-30)
    zeros = (-low / scales).round()
    levels = blocks.div_(scales[..., None]).round_().add_(zeros[..., None]).clamp_(0, 15)

    def packed(x: Tensor) -> Tensor:
        x = F.pad(x.to(torch.uint8), (0, x.shape[-1] % 2))
        return x[..., ::2] | x[..., 1::2] << 4

    sizes = {"N": len(weight), "K": weight.shape[1], "bits": 4, "block_size": BLOCK}
    # Level 4 rounds the inputs to 8 bits, a block at a time.
    return "MatMulNBits", {**sizes, "accuracy_level": 4}, [packed(levels), scales, packed(zeros)]


def _int8(weight: Tensor) -> tuple[str, dict[str, Any], list[Tensor]]:
    """Likewise, with a scale for each output."""
    scales = (weight.abs().amax(1) / _LARGEST_INT8).clamp_min(1e-30)
    levels = (weight / scales[:, None]).round_().to(torch.int8)
    return "DynamicQuantizeMatMul", {}, [levels.T.contiguous(), scales]


def _session(operator: str, attributes: dict[str, Any], weights: list[Tensor]) -> Any:
    import onnx
    import onnxruntime
    from onnx import helper

    stored = [onnx.numpy_helper.from_array(x.numpy(), f"w{n}") for n, x in enumerate(weights)]
    inputs = ["x", *(x.name for x in stored)]
    node = helper.make_node(operator, inputs, ["y"], domain="com.microsoft", **attributes)
    x, y = (helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, [None, None]) for n in "xy")
    graph = helper.make_graph([node], "linear", [x], [y], stored)
    opsets = [helper.make_opsetid("", 21), helper.make_opsetid("com.microsoft", 1)]
    options = onnxruntime.SessionOptions()
    # Each layer has a session, and none should have threads or an arena of its own.
    options.intra_op_num_threads, options.enable_cpu_mem_arena = 1, False
    with tempfile.TemporaryDirectory() as folder:  # given bytes, a session would keep them too
        path = str(Path(folder) / "linear.onnx")
        onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=10), path)
        return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, KERNEL_THREADS)


class QuantizedLinear(nn.Module):
    """A frozen linear layer with weights of 4 or 8 `bits`. It has no backward.

    The kernel alone holds the weights, so they are in no `state_dict`, and copies share them.
    """

    weight = None  # some models ask

    def __init__(self, weight: Tensor, bias: Tensor | None, bits: int) -> None:
        super().__init__()
        (self.out_features, self.in_features), self.bits = weight.shape, bits
        operator, attributes, weights = (_int4 if bits == 4 else _int8)(weight.detach().float())
        self.nbytes = sum(x.nbytes for x in weights)
        self._bias = None if bias is None else bias.detach().to(torch.float32, copy=True)
        session = _session(operator, attributes, weights)
        self._run = lambda rows: session.run(None, {"x": rows})[0]

    def forward(self, x: Tensor) -> Tensor:
        rows = x.detach().reshape(-1, self.in_features).float().contiguous()
        if self.bits == 4:
            y = self._product(rows)
        else:  # its kernel has one scale for all rows, which a few outliers would set
            sizes = rows.amax(1, keepdim=True).maximum(-rows.amin(1, keepdim=True)).clamp_min(1e-30)
            y = self._product(rows / sizes).mul_(sizes)
        y = y if self._bias is None else y.add_(self._bias)
        return y.view(*x.shape[:-1], self.out_features).to(x.dtype)

    def _product(self, rows: Tensor) -> Tensor:
        threads = torch.get_num_threads()
        parts = min(threads, len(rows), rows.numel() * self.out_features // _FEWEST_PRODUCTS)
        if parts < 2:
            return torch.from_numpy(self._run(rows.numpy()))
        first, *rest = np.array_split(rows.numpy(), parts)
        others = _threads(threads - 1).map(self._run, rest)
        return torch.from_numpy(np.concatenate([self._run(first), *others]))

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
