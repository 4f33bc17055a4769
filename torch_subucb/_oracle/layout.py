"""Recognise examples, tokens and padding among a closure's activations."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from .._directions.streams import working_dtype
from .._directions.whitening import input_sums
from .duals import Kwargs, full_precision, plain

Grid = tuple[int, int]  # examples, and tokens in each


def row_hashes(x: Tensor, *, dropped_bits: int = 0) -> Tensor:
    """A whole number for each row of `x`, that depends on its values alone."""
    bits = x.detach().float().contiguous().view(torch.int32) >> dropped_bits
    place = torch.arange(1, x.shape[-1] + 1, device=x.device)
    return (bits * (place * place * place % 2039 * 2 + 1)).sum(-1)


class Layout:
    """Follows which rows of an activation belong to which example and token.

    `widths` are those of the output layers' inputs, if they are to be located among the tokens.
    """

    def __init__(self, widths: Collection[int] | None = None) -> None:
        self._widths = widths
        self._masks: dict[Grid, Tensor] = {}
        self._ids: list[Tensor] = []  # of this flow's lookups: of tokens first, then of positions
        self._latest: Grid = (0, 0)  # of any activation
        self._grid: Grid = (0, 0)  # of the latest hidden layer
        self._stream: Tensor | None = None  # the latest activation on that grid

    def see_tokens(self, ids: Tensor, padding: int | None) -> None:
        if ids.ndim == 2:
            self._ids.append(ids)
        if ids.ndim == 2 and padding is not None:
            self._masks[len(ids), ids.shape[1]] = ids != padding

    def end_flow(self) -> None:
        """The model has given its output. A further micro-batch has tokens of its own."""
        self._ids = []

    def placeholder(self, mask: Tensor) -> int | None:
        """The token that stands exactly where `mask` is true, if there is one."""
        for ids in map(plain, self._ids):
            if mask.dtype == torch.bool and mask.shape[:2] == ids.shape and mask.ndim < 4:
                marked = plain(mask).reshape(*ids.shape, -1)[..., 0].to(ids.device)
                if marked.any() and torch.equal(ids == (token := int(ids[marked][0])), marked):
                    return token
        return None

    def owners(self, rows: int, placeholder: int) -> tuple[Tensor, int] | None:
        """Each row's example, and their number. The rows stand for those tokens, in order."""
        for ids in map(plain, self._ids):
            if total := int((counts := (ids == placeholder).sum(1)).sum()):
                tokens = torch.arange(rows, device=ids.device) * total // rows
                return torch.searchsorted(counts.cumsum(0), tokens, right=True), len(ids)
        return None

    def see_attention(self, call: Kwargs) -> None:
        """A token that may not attend to itself is padding."""
        query, mask = call["query"], call.get("attn_mask")
        examples, length = grid = len(query), query.shape[-2]
        if call["key"].shape[-2] != length:
            return
        if mask is None:
            self._masks.pop(grid, None)
        elif mask.ndim == 4 and len(mask) in (1, examples):
            diag = mask[:, 0].expand(examples, length, length).diagonal(dim1=1, dim2=2)
            self._masks[grid] = diag.clone() if diag.dtype == torch.bool else diag > -1e4

    def note(self, result: Any) -> None:
        """Look at an operator's result."""
        if type(result) is Tensor and result.ndim == 3 and result.is_floating_point():
            examples, length, width = result.shape
            self._latest = examples, length
            if self._latest == self._grid and (self._widths is None or width in self._widths):
                self._stream = result

    def grid(self, x: Tensor) -> Grid:
        """Of a layer's input. Some models flatten the tokens just before a layer."""
        rows = x.shape[:-1].numel()
        if x.ndim > 2:
            return len(x), x.shape[1:-1].numel()
        return self._latest if rows == self._latest[0] * self._latest[1] else (rows, 1)

    def enter_hidden_layer(self, x: Tensor) -> Grid:
        self._grid, self._stream = self.grid(x), None
        return self._grid

    def real(self, grid: Grid, device: torch.device) -> Tensor:
        """False at the tokens that are known to be padding."""
        mask = self._masks.get(grid)
        return (
            torch.ones(grid, dtype=torch.bool, device=device) if mask is None else mask.to(device)
        )

    def add_input_sums(self, sums: dict[int, Tensor], index: int, x: Tensor) -> None:
        with full_precision([x.device.type]):
            rows = x.reshape(-1, x.shape[-1]).to(working_dtype(x))
            new = input_sums(rows, self.real(self.grid(x), x.device))
        sums[index] = sums[index] + new if index in sums else new

    def locate(self, h: Tensor) -> tuple[Grid, Tensor, Tensor]:
        """Where an output layer's input comes from: a grid, its activation, and each row's place.

        Rows that were sliced or gathered from the tokens are found again by their values.
        """
        rows, stream = h.shape[:-1].numel(), self._stream
        in_order = torch.arange(rows, device=h.device)
        if rows == self._grid[0] * self._grid[1]:
            return self._grid, h, in_order
        if stream is not None and stream.shape[-1] == h.shape[-1] and rows:
            known, order = row_hashes(stream).flatten().to(h.device).sort(stable=True)
            wanted = row_hashes(h).flatten()
            found = torch.searchsorted(known, wanted).clamp_max(len(known) - 1)
            if torch.equal(known[found], wanted):
                return self._grid, stream, order[found]
        return self.grid(h), h, in_order
