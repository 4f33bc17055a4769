"""The ways to write a linear layer or an embedding. The pass's handler runs each."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._packed import as_linear
from ..duals import is_packed
from ..linear import FROM_WEIGHTS, Linear
from ..operators import MATMULS, named
from ..passes.base import Pass, Stage
from ..replay.constants import is_marked, mark
from .opaque import call_opaque_operator
from .table import rule

_tensor: Any = Tensor  # its properties have no types


def _layer(run: Pass, layer: Linear) -> Any:
    x, weight = layer.x, layer.weight
    if weight.ndim != 2 or is_packed(x) or is_packed(weight):
        return NotImplemented
    run.weight_shapes.add(weight.shape)
    if x.ndim > 2 and not x.is_contiguous():
        # For a strided input, `matmul` copies a detached weight for each example.
        layer.x = run.swap(x).contiguous()
        if run.moving:
            mark(layer.x)
    return run.linear(layer)


@rule(F.linear, stage=Stage.ALWAYS)
def _linear(run: Pass, func: Any, input: Tensor, weight: Tensor, bias: Any = None) -> Any:
    if _intercepts(weight) and not run.is_parameter(weight):
        return call_opaque_operator(run, func, run.swap((input, weight, bias)), {})
    return _layer(run, Linear(input, weight, bias))


def _intercepts(weight: Tensor) -> bool:
    """Such a subclass may run a kernel of its own for `F.linear`."""
    override = getattr(type(weight).__torch_function__, "__func__", None)
    return override is not None and override is not _tensor.__torch_function__.__func__


@rule(torch.addmm, stage=Stage.ALWAYS)
def _addmm(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs or len(args) != 3:
        return NotImplemented
    if as_linear(func, args, kwargs):
        return call_opaque_operator(run, func, run.swap(args), {})
    return _layer(run, Linear(args[1], args[2], args[0], transposed=True))


@rule(*MATMULS, stage=Stage.ALWAYS)
def _matmul(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs or not isinstance(weight := args[1], Tensor) or weight.ndim != 2:
        return NotImplemented
    if as_linear(func, args, kwargs):
        return call_opaque_operator(run, func, run.swap(args), {})
    if isinstance(weight, nn.Parameter):
        return _layer(run, Linear(args[0], weight, None, transposed=True))
    if (original := vars(weight).get(FROM_WEIGHTS)) is not None:
        return _layer(run, Linear(args[0], original, None))
    if FROM_WEIGHTS not in vars(weight) or not is_marked(weight):
        return NotImplemented
    run.needed = True  # a trial must find out as much
    if weight.is_contiguous():
        return _layer(run, Linear(args[0], weight, None, transposed=True))
    mark(weight := weight.T)
    return _layer(run, Linear(args[0], weight, None))


@rule(_tensor.T.__get__, _tensor.mT.__get__, *named("t"), stage=Stage.ALWAYS)
def _transpose(run: Pass, func: Any, input: Tensor) -> Any:
    """So that `x @ W.T` counts as a linear layer."""
    if not isinstance(input, nn.Parameter) or input.ndim != 2 or is_packed(input):
        return NotImplemented
    result = func(run.swap(input))
    vars(result)[FROM_WEIGHTS] = input
    return result


@rule(F.embedding, stage=Stage.ALWAYS)
def _embedding(run: Pass, func: Any, ids: Tensor, weight: Tensor, **options: Any) -> Any:
    if not run.is_parameter(weight) or options["max_norm"] is not None:
        return NotImplemented
    return run.embedding(ids, weight, options["padding_idx"])
