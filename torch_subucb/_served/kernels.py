"""Round matrices ourselves: for ONNX Runtime's CPU kernels, and in bitsandbytes' nf4."""

from __future__ import annotations

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._packed import Matrix

BLOCK = 64  # 4-bit weights that share a scale
_LARGEST_INT8 = 63  # without VNNI, an x86 CPU's sums of larger ones would saturate
_FEWEST_PRODUCTS = 2**29  # that are worth a thread


@cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


def _session(path: Path, operator: str, weights: list[Tensor], **attributes: int) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # it is read on import
    import onnx
    import onnxruntime
    from onnx import helper

    onnxruntime.disable_telemetry_events()
    stored = [onnx.numpy_helper.from_array(x.numpy(), f"w{n}") for n, x in enumerate(weights)]
    inputs = ["x", *(x.name for x in stored)]
    node = helper.make_node(operator, inputs, ["y"], domain="com.microsoft", **attributes)  # type: ignore[arg-type,unused-ignore]
    x, y = (helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, [None, None]) for n in "xy")
    graph = helper.make_graph([node], "linear", [x], [y], stored)
    opsets = [helper.make_opsetid("", 21), helper.make_opsetid("com.microsoft", 1)]
    options = onnxruntime.SessionOptions()
    # Each layer has a session, and none should have threads or an arena of its own.
    options.intra_op_num_threads, options.enable_cpu_mem_arena = 1, False
    # Given bytes, a session would keep them too.
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=10), str(path))
    return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])


class _OnKernel(Matrix):
    """The kernel keeps a copy in its own layout, which cannot be read back.

    So `parts` are mapped from a deleted temporary file, and take memory only once they are read.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.shape = state["shape"]
        parts = [part.contiguous() for part in state["parts"]]  # a weight may come transposed
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            self._session = self._start(Path(folder) / "linear.onnx", parts)
            torch.save(parts, path := Path(folder) / "parts.pt")
            self.parts = torch.load(path, mmap=True)

    def __getstate__(self) -> dict[str, Any]:
        return {"shape": self.shape, "parts": self.parts}

    def _start(self, path: Path, parts: list[Tensor]) -> Any:
        raise NotImplementedError

    def to(self, device: torch.device) -> Matrix:
        require_cpu(device)
        return self

    def _run(self, rows: Tensor) -> Tensor:
        def run(part: np.ndarray) -> np.ndarray:
            return self._session.run(None, {"x": part})[0]

        threads, rows = torch.get_num_threads(), rows.contiguous()
        parts = min(threads, len(rows), rows.numel() * self.shape[0] // _FEWEST_PRODUCTS)
        if parts < 2:
            return torch.from_numpy(run(rows.numpy()))
        first, *rest = np.array_split(rows.numpy(), parts)
        others = _threads(threads - 1).map(run, rest)
        return torch.from_numpy(np.concatenate([run(first), *others]))


def require_cpu(device: torch.device) -> None:
    if device.type != "cpu":
        raise ValueError(f"The int8 and int4 kernels run on the CPU, not on {device}.")


def _paired(x: Tensor) -> Tensor:
    x = F.pad(x.to(torch.uint8), (0, x.shape[-1] % 2))
    return x[..., ::2] | x[..., 1::2] << 4


def _unpaired(x: Tensor) -> Tensor:
    wide = x.short()
    return (wide << 4).bitwise_or_(wide).bitwise_and_(0x0F0F).view(torch.int8).float()


class Int4(_OnKernel):
    """Each block is rounded within its own range."""

    def __init__(self, weight: Tensor) -> None:
        blocks = F.pad(weight.float(), (0, -weight.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK))
        low, high = blocks.amin(2).clamp_max(0), blocks.amax(2).clamp_min(0)
        scales = ((high - low) / 15).clamp_min(1e-30)
        zeros = (-low / scales).round()
        levels = blocks.div_(scales[..., None]).round_().add_(zeros[..., None]).clamp_(0, 15)
        parts = [_paired(levels), scales, _paired(zeros)]
        self.__setstate__({"shape": tuple(weight.shape), "parts": parts})

    def _start(self, path: Path, parts: list[Tensor]) -> Any:
        sizes = {"N": self.shape[0], "K": self.shape[1], "bits": 4, "block_size": BLOCK}
        # Level 4 rounds the inputs to 8 bits, a block at a time.
        return _session(path, "MatMulNBits", parts, **sizes, accuracy_level=4)

    def rows(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        levels, scales, zeros = (part[index] for part in self.parts)
        weights = _unpaired(levels).sub_(_unpaired(zeros)[:, : scales.shape[1], None])
        return weights.mul_(scales[..., None]).flatten(1)[:, : self.shape[1]].to(dtype)

    def product(self, x: Tensor) -> Tensor:
        y = self._run(rows := x.float())
        if not rows.sum().isfinite():  # the kernel rounds a NaN to a number
            y[~rows.isfinite().all(1)] = torch.nan
        return y.to(x.dtype)


class Int8(_OnKernel):
    """Each output has a scale of its own."""

    def __init__(self, weight: Tensor) -> None:
        scales = (weight.abs().amax(1).float() / _LARGEST_INT8).clamp_min(1e-30)
        levels = (weight / scales[:, None]).round_().to(torch.int8)
        self.__setstate__({"shape": tuple(weight.shape), "parts": [levels, scales]})

    def _start(self, path: Path, parts: list[Tensor]) -> Any:
        return _session(path, "DynamicQuantizeMatMul", [parts[0].T.contiguous(), parts[1]])

    def rows(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        return self.parts[0][index].float().mul_(self.parts[1][index, None]).to(dtype)

    def product(self, x: Tensor) -> Tensor:
        """The kernel has one scale for all rows, which a few outliers would set."""
        rows = x.float()
        sizes = rows.amax(1, keepdim=True).maximum(-rows.amin(1, keepdim=True)).clamp_min(1e-30)
        return self._run(rows / sizes).mul_(sizes).to(x.dtype)


class Nf4(Matrix):
    """It serves fused experts, which transformers leaves in float when it loads a model in nf4."""

    def __init__(self, weight: Tensor) -> None:
        from bitsandbytes.functional import quantize_4bit

        levels, self._state = quantize_4bit(weight.contiguous(), quant_type="nf4")
        self.shape, self.parts = (len(weight), weight.shape[1]), [levels, self._state.absmax]

    def rows(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        from bitsandbytes.functional import dequantize_4bit

        return dequantize_4bit(self.parts[0], self._state).view(self.shape)[index].to(dtype)

    def product(self, x: Tensor) -> Tensor:
        return x @ self.rows(slice(None), x.dtype).T

    def to(self, device: torch.device) -> Matrix:
        return (
            self
            if device == self.parts[0].device
            else Nf4(self.rows(slice(None), torch.float).to(device))
        )


torch.serialization.add_safe_globals([Int4, Int8])
