"""Data parallelism: the ranks measure their own batches, and all learn what each has measured.

There is one kind of message, sent once for each measurement, and it carries a result or a
failure. So the ranks cannot fall out of step, and each does the same arithmetic on the same bits.
"""

from __future__ import annotations

import hashlib
import io
import pickle
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_T = TypeVar("_T")


def _tensor(values: Any, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(values.copy()).view(dtype)


class _Pickler(pickle.Pickler):
    """Sends a tensor as little more than its values. It arrives on the CPU."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return NotImplemented
        same_size = torch.int16 if value.dtype == torch.bfloat16 else value.dtype
        return _tensor, (value.detach().cpu().view(same_size).numpy(), value.dtype)


@dataclass
class Ranks:
    group: Any
    device: torch.device  # of this rank's parameters
    bytes_sent: int = 0

    @staticmethod
    def of(group: Any, device: torch.device) -> Ranks | None:
        """None unless `group` has several ranks. It is False for none, and None for all."""
        if group is False or not (dist.is_available() and dist.is_initialized()):
            return None
        return Ranks(group, device) if dist.get_world_size(group) > 1 else None

    def gather(self, measure: Callable[[], _T]) -> list[_T]:
        """Every rank's result. If one of them raises, they all do."""
        try:
            result = measure()
        except BaseException as error:
            self._exchange(None, repr(error))
            raise
        return self._exchange(result, None)

    def _exchange(self, result: Any, failure: str | None) -> list[Any]:
        _Pickler(stream := io.BytesIO()).dump((result, failure))
        message = stream.getvalue()
        self.bytes_sent += len(message)
        received: list[Any] = [None] * dist.get_world_size(self.group)
        try:
            # NCCL sends objects from the current device, which is the first until it is set.
            cuda = self.device.type == "cuda"
            with torch.cuda.device(self.device) if cuda else nullcontext():
                dist.all_gather_object(received, message, self.group)
        except RuntimeError as error:
            raise RuntimeError(
                f"The ranks could not exchange results: {error}\nAnother rank has died or timed "
                "out, unless that names another cause. This step left the weights unchanged."
            ) from error
        results, failures = zip(*map(pickle.loads, received), strict=True)
        for rank, other in enumerate(failures):
            if other is not None and failure is None:
                raise RuntimeError(f"The closure failed on rank {rank}: {other}")
        return list(results)

    def agree(self, params: Sequence[Tensor], seed: int, step: int) -> int:
        """Start from the first rank's weights, as DDP does. Returns its seed."""
        mine = ([tuple(p.shape) for p in params], step), seed, [_digest(p) for p in params]
        layouts, seeds, digests = zip(*self.gather(lambda: mine), strict=True)
        if any(layout != layouts[0] for layout in layouts):
            raise ValueError("The ranks' optimizers differ in their parameters or their state.")
        for param, found in zip(params, zip(*digests, strict=True), strict=True):
            if len(set(found)) > 1:
                dist.broadcast(param.detach(), group=self.group, group_src=0)
        return seeds[0]


def _digest(param: Tensor) -> bytes:
    raw = param.detach().reshape(-1).contiguous().view(torch.uint8).cpu().numpy()
    return hashlib.sha256(raw.data).digest()[:8]
