"""What the ranks' measurements would have been on their batches joined together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import torch
from torch import Tensor

from .._directions.batch import Params
from .._oracle.passes.observation import Explored, Reading
from .._oracle.passes.records import Observations
from .._oracle.passes.slopes import Slopes
from .._structure.survey import Survey


def pool_values(values: Sequence[Tensor], shares: Sequence[float]) -> Tensor:
    weighted = [share * value.double() for value, share in zip(values, shares, strict=True)]
    return torch.stack(weighted).sum(0).to(values[0].dtype)


def pool_sums(parts: Sequence[Mapping[int, Any]], params: Params) -> dict[int, Any]:
    """Add up what is keyed by a parameter, and put it on that parameter's device."""
    totals: dict[int, Any] = {}
    for part in parts:
        for index, sums in part.items():
            totals[index] = totals[index] + sums if index in totals else sums
    return {index: total.to(params[index].device) for index, total in totals.items()}


def pool_surveys(surveys: Sequence[Survey], params: Params) -> Survey:
    return replace(
        surveys[0],
        used=sorted({index for survey in surveys for index in survey.used}),
        hidden_use=any(survey.hidden_use for survey in surveys),
        input_sums=pool_sums([survey.input_sums for survey in surveys], params),
        read={index for survey in surveys for index in survey.read},
        activations=reduce(or_, (survey.activations for survey in surveys)),
    )


def _pool_seen(parts: Sequence[Observations], params: Params) -> Observations:
    return Observations(
        {index for part in parts for index in part.touched},
        pool_sums([part.input_sums for part in parts], params),
        reduce(or_, (part.activations for part in parts), Counter()),
        {name for part in parts for name in part.differenced},
        vmap_failed=any(part.vmap_failed for part in parts),
        out_of_memory=any(part.out_of_memory for part in parts),
        prefix_too_large=any(part.prefix_too_large for part in parts),
        logit_bytes=max(part.logit_bytes for part in parts),
    )


def pool_slopes(parts: Sequence[Slopes], shares: Sequence[float], params: Params) -> Slopes:
    return Slopes(
        pool_values([part.loss for part in parts], shares),
        pool_values([part.values for part in parts], shares),
        _pool_seen([part.seen for part in parts], params),
    )


def pool_readings(parts: Sequence[Reading], shares: Sequence[float], params: Params) -> Reading:
    layers = {number for part in parts for number in part.aligned}
    loss, skips = pool_values([part.loss for part in parts], shares), [x.skips for x in parts]
    return Reading(
        loss,
        loss.item(),
        {n: all(part.aligned.get(n, True) for part in parts) for n in sorted(layers)},
        {number for part in parts for number in part.unmatched},
        _pool_seen([part.seen for part in parts], params),
        rows=sum(part.rows for part in parts),
        found=all(part.found for part in parts),
        kept=all(part.kept for part in parts),
        skips=False if False in skips else None if None in skips else True,
    )


def pool_explored(parts: Sequence[Explored], shares: Sequence[float], params: Params) -> Explored:
    return Explored(
        pool_values([part.slopes for part in parts], shares),
        {key: [x for part in parts for x in part.samples[key]] for key in parts[0].samples},
        _pool_seen([part.seen for part in parts], params),
    )
