"""What the ranks' measurements would have been on their batches joined together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._directions.batch import Params
from .differentiator import Observations
from .forward_mode import Slopes
from .survey import Survey


def packed_survey(loss: Tensor, survey: Survey) -> tuple[Tensor, Survey]:
    return loss.cpu(), _packed(survey)


def packed_slopes(slopes: Slopes) -> Slopes:
    return replace(slopes, loss=slopes.loss.cpu(), seen=_packed(slopes.seen))


def _packed(record: Survey | Observations) -> Any:
    """With arrays for tensors, which pickle to little more than their values."""
    return replace(record, **tree_map_only(Tensor, _array, vars(record)))


def _array(tensor: Tensor) -> Any:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy()


def _tensor(array: Any, like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(array)).to(like.device)


def _sums(records: Sequence[Survey | Observations], params: Params) -> dict[int, Tensor]:
    totals: dict[int, Any] = {}
    for record in records:
        for index, sums in record.input_sums.items():
            totals[index] = totals.get(index, 0) + sums
    return {index: _tensor(total, params[index]) for index, total in totals.items()}


def pool_surveys(surveys: Sequence[Survey], params: Params) -> Survey:
    first = surveys[0]
    return replace(
        first,
        used=sorted({index for survey in surveys for index in survey.used}),
        hidden_use=any(survey.hidden_use for survey in surveys),
        input_sums=_sums(surveys, params),
        depth={i: depth for survey in reversed(surveys) for i, depth in survey.depth.items()},
        lengths={i: n for i, n in first.lengths.items() if all(i in s.lengths for s in surveys)},
        loss_rows=min(survey.loss_rows for survey in surveys),
        lane_bytes=max(survey.lane_bytes for survey in surveys),
    )


def pool_slopes(parts: Sequence[Slopes], shares: Sequence[float], params: Params) -> Slopes:
    """Each rank's examples are scaled so that their losses add up to its share of the loss."""
    seen = Observations(input_sums=_sums([part.seen for part in parts], params))
    by_example, activations = [], Counter[int]()
    for part, share in zip(parts, shares, strict=True):
        own = part.seen
        seen.touched |= own.touched
        activations |= own.activations
        seen.keys += [torch.from_numpy(np.array(keys)) for keys in own.keys]
        for name in ("factors", "head_inputs"):
            for index, arrays in getattr(own, name).items():
                pooled = getattr(seen, name).setdefault(index, [])
                pooled += [_tensor(array, params[index]) for array in arrays]
        total = sum(map(float, own.example_losses))
        seen.example_losses.append(share * part.loss.double() * bool(total))
        by_example.append(part.by_example * (share * part.loss.item() / total if total else 0.0))
    seen.activations = activations
    return Slopes(
        pool_values([part.loss for part in parts], shares),
        pool_values([part.values for part in parts], shares),
        torch.cat(by_example, dim=1),
        seen,
        any(part.vmap_failed for part in parts),
    )


def pool_values(values: Sequence[Tensor], shares: Sequence[float]) -> Tensor:
    weighted = [share * value.double() for value, share in zip(values, shares, strict=True)]
    return torch.stack(weighted).sum(0).to(values[0].dtype)
