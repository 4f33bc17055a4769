"""Define what the tasks share: examples, templates and padding."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..config import Config
from ..data.records import Row
from ..data.templates import Field, Template
from ..errors import BadRow, UsageError
from .language_models import Decoder, EncoderDecoder
from .tokens import PIECE

IGNORED = -100
MARKS = "«»"  # around the tokens that are trained on


@dataclass
class Example:
    ids: list[int]
    targets: list[Any] = field(default_factory=list)  # labels, or the last tokens of `ids`
    dropped: int = 0  # tokens that did not fit
    types: list[int] | None = None  # which sentence of a pair each token is in
    options: list[list[int]] = field(default_factory=list)
    accepted: list[Any] = field(default_factory=list)  # the options or texts that count as right
    weights: list[float] | None = None  # of the targets, unless each is 1
    parts: list[Example] = field(default_factory=list)
    row: Row | None = None  # for a reward function


Batch = Sequence[Example]


class Task(ABC):
    exact = False  # whether its text is kept byte for byte

    def __init__(
        self, config: Config, model: Any, tokenizer: Any, columns: Collection[str], labels: Any
    ) -> None:
        self.config, self.model, self.tokenizer = config.task, model, tokenizer
        self.labels: list[str] = labels or []
        self.settings = config
        self.columns = columns
        self.templates: list[Template] = []
        self.prompt = self.template(self.config.prompt)
        self.label = Field(self.config.label, columns)
        self.gaps = 0  # rows that lacked one of the prompt's fields
        self.shortened = 0  # inputs to `predict` that did not fit
        adapter = getattr(model, "active_peft_config", None)
        self.virtual_tokens = getattr(adapter, "num_virtual_tokens", 0)
        positions = (
            getattr(model.config.get_text_config(), "max_position_embeddings", None) or 2**30
        )
        longest = min(positions, tokenizer.model_max_length) - self.virtual_tokens
        self.max_length = min(config.data.max_length, longest)
        ids = (tokenizer.pad_token_id, tokenizer.eos_token_id, 0)
        self.pad_id: int = next(token for token in ids if token is not None)
        self.lm = (
            EncoderDecoder if model.config.is_encoder_decoder and model.can_generate() else Decoder
        )(self)
        self.prepare()

    def prepare(self) -> None:  # noqa: B027
        """Set up what one kind of task needs."""

    def template(self, text: str) -> Template:
        self.templates.append(Template(text, self.columns, exact=self.exact))
        return self.templates[-1]

    def check(self, rows: Sequence[Row]) -> None:
        """Refuse settings that cannot fit these first rows."""
        for template in self.templates:
            template.check([row.cells for row in rows], rows[0].origin)
        if not any(template.fields for template in self.templates):
            raise UsageError('task.prompt must name a column in braces, as in "{text} It was".')

    @abstractmethod
    def encode(self, row: Row) -> list[Example]: ...

    @abstractmethod
    def total_loss(self, batch: Batch) -> Tensor: ...

    @abstractmethod
    def measure(self, batches: Sequence[Batch]) -> dict[str, float]:
        """Return the mean loss, and the task's own metrics."""

    @abstractmethod
    def predict(self, rows: Sequence[Row], max_new_tokens: int) -> list[dict[str, Any]]: ...

    @abstractmethod
    def show(self, example: Example) -> str:
        """Return the example as the model sees it, with what is trained on between `MARKS`."""

    def count(self, batch: Batch) -> int:
        """Return the number of things that the loss is the mean of."""
        return len(batch)

    def loss(self, batches: Sequence[Batch]) -> Tensor:
        """Return the mean over several micro-batches."""
        total = torch.stack([self.total_loss(batch) for batch in batches]).sum()
        return total / sum(map(self.count, batches))

    def ready(self, batches: Sequence[Batch]) -> None:  # noqa: B027
        """Work out, outside the closure, whatever their loss needs of another model."""

    def forward(self, batches: Sequence[Batch]) -> object:
        """Run one plain pass, which is the unit of cost."""
        return self.loss(batches)

    def objective(self, batches: Sequence[Batch]) -> float:
        return self.measure(batches)[self.config.metric]

    def rewarded(self, batches: Sequence[Batch]) -> Callable[[], Tensor]:
        """Sample outputs, and give a loss that falls as the objective rises."""
        raise NotImplementedError

    def require_prompt(self, row: Row) -> None:
        values = self.prompt.values(row.cells)
        if values and not any(value.strip() for value in values.values()):
            raise BadRow(f"`{next(iter(values))}` is empty.")
        self.gaps += any(field.value(row.cells) is None for field in self.prompt.fields.values())

    def decode(self, ids: list[int]) -> str:
        return self.tokenizer.decode(ids, clean_up_tokenization_spaces=False)

    def padded(self, lists: Sequence[list[Any]], fill: int, *, left: bool = True) -> Tensor:
        width = max(map(len, lists))
        gaps = [[fill] * (width - len(items)) for items in lists]
        rows = [g + items if left else items + g for items, g in zip(lists, gaps, strict=True)]
        return torch.tensor(rows, device=self.model.device)

    def inputs(self, sequences: Sequence[list[int]], *, left: bool = True) -> dict[str, Any]:
        return {
            "input_ids": self.padded(sequences, self.pad_id, left=left),
            "attention_mask": self.padded([[1] * len(ids) for ids in sequences], 0, left=left),
        }

    @cached_property
    def around(self) -> tuple[list[int], list[int]]:
        """Return the special tokens that go before a text, and after it."""
        probe = self.tokenizer("a", return_special_tokens_mask=True)
        text_places = [n for n, added in enumerate(probe.special_tokens_mask) if not added] or [0]
        return probe.input_ids[: text_places[0]], probe.input_ids[text_places[-1] + 1 :]

    def whole_tokens(self, text: str) -> list[int]:
        """Return a text's tokens with the special ones around it. A start token is not doubled."""
        start, end = self.around
        if len(text) > PIECE:
            ids = start + self.lm.answer_tokens(text) + end
        else:
            ids = self.tokenizer.encode(text, verbose=False)
        doubled = start and ids[: 2 * len(start)] == 2 * start
        return ids[len(start) :] if doubled else ids
