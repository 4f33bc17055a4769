"""Operators that have no forward rule, rewritten in ones that do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import debug_unwrap

from ..._private import (
    IN_PROJECTION,
    grouped_mm,
    pack_padded_sequence,
    pad_packed_sequence,
    tree_map_only,
    weight_norm,
    without_transforms,
)
from ..duals import as_list
from ..errors import ForwardModeError
from ..operators import RECURRENT
from ..passes.base import Pass, Stage
from .opaque import evaluate
from .table import rule


@contextmanager
def _unfused() -> Iterator[None]:
    backends: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    enabled = [backend.enabled for backend in backends]
    try:
        for backend in backends:
            backend.enabled = False
        yield
    finally:
        for backend, was_enabled in zip(backends, enabled, strict=True):
            backend.enabled = was_enabled


@rule(F.multi_head_attention_forward, stage=Stage.ALWAYS)
def _multi_head_attention(run: Pass, func: Any, query: Tensor, *args: Any, **kwargs: Any) -> Any:
    """torch's own code, as though it stood in the closure, so that its linear layers are seen."""
    batch_first = query.ndim == 3 and getattr(run.frames[-1].module, "batch_first", False)

    def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """That code puts the tokens first, whatever the model does."""
        if not batch_first:
            return F.linear(x, weight, bias)
        by_example = x.reshape(-1, query.shape[1], x.shape[-1]).transpose(0, 1)
        return F.linear(by_example, weight, bias).transpose(0, 1).reshape(*x.shape[:-1], -1)

    def projections(q: Tensor, k: Tensor, v: Tensor, *layer: Any) -> list[Tensor]:
        """Each input goes through the whole weight, which is one layer."""
        parts = {id(x): linear(x, *layer) for x in {id(x): x for x in (q, k, v)}.values()}
        return [parts[id(x)].chunk(3, -1)[n].contiguous() for n, x in enumerate((q, k, v))]

    names = {"has_torch_function": lambda _: False, "linear": linear, IN_PROJECTION: projections}
    inlined = FunctionType(func.__code__, func.__globals__ | names, argdefs=func.__defaults__)
    with run.resumed():
        return inlined(query, *args, **kwargs)


@rule(*RECURRENT, stage=Stage.ALWAYS)
def _recurrent(run: Pass, func: Any, *args: Any, **kwargs: Any) -> Any:
    """Only the unfused kernel has a forward rule. With dropout, every pass must run that one."""
    draws = any(type(x) is float and x > 0 for x in (*args, *kwargs.values()))
    if run.constants is None or not (draws or run.stage > Stage.ALWAYS):
        return NotImplemented
    run.needed |= draws
    args, kwargs = run.swap((run.other_layer(args), kwargs))
    packed = torch.is_tensor(args[1]) and not args[1].is_floating_point()
    with _unfused():
        return _by_sequence(func, *args) if packed else evaluate(run, func, args, kwargs)


def _by_sequence(func: Any, data: Tensor, sizes: Tensor, state: Any, *rest: Any) -> Any:
    if rest[3] and rest[4]:
        raise ForwardModeError("Dropout between recurrent layers cannot take packed sequences.")
    starts = sizes.cumsum(0) - sizes
    rows, results = [], []
    for n in range(int(sizes[0])):
        rows.append((starts[sizes > n] + n).to(data.device))
        start = tree_map_only(Tensor, lambda tensor, n=n: tensor[:, n : n + 1], state)
        results.append(func(data[rows[-1], None], start, *rest, False))
    outputs, *states = zip(*results, strict=True)
    ordered = torch.cat(outputs)[torch.cat(rows).argsort(), 0]
    return ordered, *(torch.cat(parts, dim=1) for parts in states)


@rule(pack_padded_sequence, pad_packed_sequence, stage=Stage.DIFFERENTIATING)
def _rearrange(run: Pass, func: Any, data: Tensor, sizes: Tensor, first: bool, *pad: Any) -> Any:
    """Packing and unpacking sequences only move rows. Move the rows' numbers, then gather."""
    leading = 2 if func is pack_padded_sequence else 1
    rows = data.flatten(0, leading - 1)
    with without_transforms():
        numbers = torch.arange(len(rows), device=data.device).view(data.shape[:leading])
        moved, other = func(numbers, debug_unwrap(sizes), first, *((-1, *pad[1:]) if pad else ()))
    filler = rows.new_full((1, *rows.shape[1:]), pad[0] if pad else 0)
    return torch.cat([rows, filler])[moved], other


@rule(grouped_mm, "transformers.grouped_mm_fallback", stage=Stage.DIFFERENTIATING)
def _grouped_mm(
    run: Pass, func: Any, a: Tensor, b: Tensor, offs: Any = None, bias: Any = None, **options: Any
) -> Any:
    """Mixture-of-experts layers: consecutive rows of `a` times one matrix of `b` each."""
    if a.ndim != 2 or b.ndim != 3 or bias is not None:
        return NotImplemented
    *groups, rest = a.tensor_split(as_list(offs))
    products = [rows @ matrix for rows, matrix in zip(groups, b, strict=True)]
    result = torch.cat([*products, products[0].new_zeros(len(rest), b.shape[2])])
    return result.to(options.get("out_dtype") or result.dtype)


@rule(weight_norm, stage=Stage.DIFFERENTIATING)
def _weight_norm(run: Pass, func: Any, v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


@rule(torch.cdist, stage=Stage.DIFFERENTIATING)
def _cdist(run: Pass, func: Any, x1: Tensor, x2: Tensor, p: float = 2.0, **_: Any) -> Tensor:
    return torch.linalg.vector_norm(x1[..., :, None, :] - x2[..., None, :, :], p, dim=-1)


@rule(F.embedding_bag, stage=Stage.DIFFERENTIATING)
def _embedding_bag(
    run: Pass, func: Any, /, input: Tensor, weight: Tensor, offsets: Tensor | None, **call: Any
) -> Any:
    if call["max_norm"] is not None or call["padding_idx"] is not None:
        return NotImplemented
    rows = F.embedding(input, weight)
    if call["per_sample_weights"] is not None:
        rows = rows * call["per_sample_weights"][..., None]
    bags = rows.unbind() if offsets is None else rows.tensor_split(as_list(offsets[1:]))
    reduce = {"sum": Tensor.sum, "mean": Tensor.mean, "max": Tensor.amax}[call["mode"]]
    bags = bags[:-1] if offsets is not None and call["include_last_offset"] else bags
    return torch.stack([reduce(bag, 0) if len(bag) else bag.sum(0) for bag in bags])  # type: ignore[operator]
