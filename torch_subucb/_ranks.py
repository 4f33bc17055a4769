"""Each rank measures its own batch, and all get the same sums."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from ._directions.streams import derive
from ._tensors import is_packed

_LOST = (
    "The ranks could not exchange results: {}\nAnother rank has died or timed out, unless that "
    "names another cause. This step left the weights unchanged."
)


class Ranks:
    """These are the processes that step together. One that is alone sends nothing.

    `group` is None for all of `torch.distributed`, and False for this process alone.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        alone = group is False or not (dist.is_available() and dist.is_initialized())
        self._group, self.device = group, device
        self.size = 1 if alone else dist.get_world_size(group)
        self.rank = 0 if alone else dist.get_rank(group)
        self.count = 1.0  # of the targets that this rank's loss is the mean of
        self.share = 1.0  # of this rank's loss in the whole
        self.bytes_sent = 0

    @contextmanager
    def together(self) -> Iterator[None]:
        """Surround calls of the closure. If one rank raises, they all do."""
        try:
            yield
        except BaseException as error:
            self._report(repr(error))
            raise
        self._report("")

    def _report(self, failure: str) -> None:
        if self.size == 1:
            return
        counts, failed = self._gather(torch.tensor([float(self.count), bool(failure)])).T
        self.share = self.count / counts.sum().item() if counts.any() else 1 / self.size
        if failed.any():
            text = self.cat(torch.tensor(list(failure.encode()), dtype=torch.uint8))
            if not failure:
                ranks = ", ".join(map(str, failed.nonzero()[:, 0].tolist()))
                message = bytes(text.tolist()).decode()
                raise RuntimeError(f"The closure failed on rank {ranks}: {message}")

    def sum(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the sum of each tensor over the ranks, by one message."""
        if self.size == 1 or not tensors:
            return list(tensors)
        flat = torch.cat([x.flatten().to(self.device) for x in tensors])
        self._send(dist.all_reduce, flat)
        parts = flat.split([x.numel() for x in tensors])
        return [part.view_as(x).to(x) for part, x in zip(parts, tensors, strict=True)]

    def mean(self, value: Tensor) -> Tensor:
        """Return what `value` would be for the ranks' batches joined together."""
        if self.size == 1:
            return value
        wide = value.to(torch.promote_types(value.dtype, torch.float32))
        (total,) = self.sum([self.share * wide if self.share else torch.zeros_like(wide)])
        return total.to(value.dtype)

    def cat(self, rows: Tensor) -> Tensor:
        """Return the rows of all ranks, in their order."""
        if self.size == 1:
            return rows
        lengths = self.numbers(len(rows))
        padded = F.pad(rows, (0, 0) * (rows.ndim - 1) + (0, max(*lengths, 1) - len(rows)))
        return torch.cat([x[:n] for x, n in zip(self._gather(padded), lengths, strict=True)])

    def numbers(self, own: int) -> list[int]:
        """Return a whole number from each rank."""
        return [own] if self.size == 1 else self._gather(torch.tensor(own)).tolist()

    def any(self, flag: bool) -> bool:
        return any(self.numbers(int(flag)))

    def require_same(self, value: Any, message: str) -> None:
        if self.size > 1 and len(set(self.numbers(derive(0, repr(value))))) > 1:
            raise ValueError(message)

    def agree(self, params: Sequence[Tensor], seed: int, step: int) -> int:
        """Start from the first rank's weights, as DDP does, and return its seed."""
        layout = [tuple(param.shape) for param in params], step
        self.require_same(layout, "The ranks' optimizers differ in their parameters or state.")
        for param in params:
            if not (param.is_meta or is_packed(param)):
                dist.broadcast(param.detach(), group=self._group, group_src=0)
        return self.numbers(seed % 2**63)[0]

    def _gather(self, value: Tensor) -> Tensor:
        own = value.to(self.device).contiguous()
        found = [torch.empty_like(own) for _ in range(self.size)]
        self._send(dist.all_gather, found, own)
        return torch.stack(found).to(value.device)

    def _send(self, collective: Any, *tensors: Any) -> None:
        self.bytes_sent += tensors[-1].nbytes
        try:
            collective(*tensors, group=self._group)
        except RuntimeError as error:
            raise RuntimeError(_LOST.format(error)) from error
