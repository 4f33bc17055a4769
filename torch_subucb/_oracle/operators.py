"""Kinds of operator, as a torch function mode sees them."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._private import grouped_mm
from .duals import Args, Kwargs


def named(names: str) -> set[Any]:
    """Each as a function of torch and as a method of tensors, where there is one."""
    owners = (torch, Tensor)
    found = (getattr(owner, name, None) for owner in owners for name in names.split())
    return {operator for operator in found if callable(operator)}


_PROPERTIES = "shape dtype device ndim layout requires_grad grad_fn is_leaf is_cuda is_cpu"
_PROPERTIES += " is_meta is_sparse is_nested is_quantized _version"
_METHODS = "size dim numel stride is_floating_point is_complex is_contiguous element_size __len__"
METADATA = {  # reading these is no use of a tensor's values
    *(getattr(Tensor, name).__get__ for name in _PROPERTIES.split()),
    *(getattr(Tensor, name) for name in _METHODS.split()),
    Tensor.grad.__set__,  # type: ignore[union-attr]
}
EXPORTS = named("item tolist numpy __array__ __float__ __dlpack__")
ADDITIONS = named("add add_ __add__ __iadd__")
SCATTERS = named("masked_scatter masked_scatter_ __setitem__")
MATMULS = named("matmul __matmul__ mm")
SOFTMAXES = {F.softmax, *named("softmax")}
LOSSES = {
    *(F.cross_entropy, F.nll_loss, F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss),
    *(F.binary_cross_entropy, F.binary_cross_entropy_with_logits),
}
RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
OTHER_LAYERS = {  # hidden layers that are not plain linear ones
    *(getattr(F, f"conv{kind}{n}d") for kind in ("", "_transpose") for n in (1, 2, 3)),
    *(F.bilinear, *RECURRENT, torch.lstm_cell, torch.gru_cell, grouped_mm),
}
PRODUCTS = {*MATMULS, torch.bmm, torch.einsum}  # which are layers, if an operand is a weight


@lru_cache(maxsize=4096)
def writes_first_operand(func: Callable[..., Any]) -> bool:
    name = getattr(func, "__name__", "")
    dunder = name in ("__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__")
    return dunder or (name.endswith("_") and not name.endswith("__"))


def bind(names: str, args: Args, kwargs: Kwargs) -> Kwargs:
    """A call's arguments by name, for operators that have no Python signature."""
    return dict(zip(names.split(), args, strict=False)) | kwargs
