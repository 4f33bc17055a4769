"""Data parallelism: the ranks measure their own batches, and all learn what each has measured.

There is one kind of message, sent once for each measurement, and it carries a result or a
failure. So the ranks cannot fall out of step, and each does the same arithmetic on the same bits.
"""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .errors import LayoutError

_T = TypeVar("_T")


@dataclass
class Ranks:
    group: Any
    bytes_sent: int = 0

    @staticmethod
    def of(group: Any) -> Ranks | None:
        """None unless `group` has several ranks. It is False for none, and None for all."""
        if group is False or not (dist.is_available() and dist.is_initialized()):
            return None
        return Ranks(group) if dist.get_world_size(group) > 1 else None

    def gather(self, measure: Callable[[], _T]) -> list[_T]:
        """Every rank's result. If one of them raises, they all do."""
        try:
            result = measure()
        except BaseException as error:
            self._exchange(None, (isinstance(error, LayoutError), repr(error)))
            raise
        return self._exchange(result, None)

    def _exchange(self, result: Any, failure: tuple[bool, str] | None) -> list[Any]:
        message = pickle.dumps((result, failure))
        self.bytes_sent += len(message)
        received: list[Any] = [None] * dist.get_world_size(self.group)
        try:
            dist.all_gather_object(received, message, self.group)
        except RuntimeError as error:
            raise RuntimeError(
                "Another rank has died or timed out. This step left the weights unchanged."
            ) from error
        results, failures = zip(*map(pickle.loads, received), strict=True)
        for rank, other in enumerate(failures):
            if other is not None and not other[0] and (failure is None or failure[0]):
                raise RuntimeError(f"The closure failed on rank {rank}: {other[1]}")
        if failure is None and any(failures):
            raise LayoutError
        return list(results)

    def agree(self, params: Sequence[Tensor], seed: int, step: int) -> int:
        """Start from the first rank's weights, as DDP does. Returns its seed."""
        own = ([tuple(p.shape) for p in params], step), seed, [_digest(p) for p in params]
        layouts, seeds, digests = zip(*self.gather(lambda: own), strict=True)
        if any(layout != layouts[0] for layout in layouts):
            raise ValueError("The ranks' optimizers differ in their parameters or their state.")
        for param, found in zip(params, zip(*digests, strict=True), strict=True):
            if len(set(found)) > 1:
                dist.broadcast(param.detach(), group=self.group, group_src=0)
        return seeds[0]


def _digest(param: Tensor) -> bytes:
    raw = param.detach().reshape(-1).contiguous().view(torch.uint8).cpu().numpy()
    return hashlib.sha256(raw.data).digest()[:8]
