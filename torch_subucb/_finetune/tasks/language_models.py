"""Define how a decoder, or an encoder-decoder, reads a prompt and scores or writes an answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..._rollouts import positions, takes, through_stops
from ..._served.blockwise import BlockwiseLoss
from ..errors import note
from .tokens import PIECE, in_pieces

Tokens = Sequence[list[int]]
# The model's inputs, and what takes the places that predict the answers from its logits.
Reading = tuple[dict[str, Any], Callable[[Tensor], Tensor]]


class Decoder:
    """Its `task` pads the batches, and knows the limits."""

    left = True  # the side on which answers are padded

    def __init__(self, task: Any) -> None:
        self.task, self.model, self.tokenizer = task, task.model, task.tokenizer
        optional = ("logits_to_keep", "use_cache", "position_ids")
        self._accepted = [name for name in optional if takes(self.model, name)]

    def prompt_tokens(self, text: str) -> list[int]:
        """Return a prompt's tokens. There is one at least, and the last is not end-of-text."""
        ids = self.task.whole_tokens(text)
        if ids[-1:] == [self.tokenizer.eos_token_id]:
            ids.pop()
        start = self.tokenizer.bos_token_id
        return ids or [self.task.pad_id if start is None else start]

    def answer_tokens(self, text: str) -> list[int]:
        return in_pieces(self._bare, text) if len(text) > PIECE else self._bare(text)

    def _bare(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def logits(self, prompts: Tokens, answers: Tokens) -> Tensor:
        """Return the logits that predict each token of the answers."""
        inputs, select = self._reading(prompts, answers)
        return select(self.model(**inputs).logits)

    @cached_property
    def _loss(self) -> BlockwiseLoss:
        """A run validates first, so it is made outside any step."""
        return BlockwiseLoss(self.model)

    def losses(self, prompts: Tokens, answers: Tokens, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return each padded target's loss, and under `no_grad` the likeliest tokens."""
        inputs, select = self._reading(prompts, answers)
        return self._loss.by_token(inputs, targets, select)[:2]

    def _reading(self, prompts: Tokens, answers: Tokens) -> Reading:
        sequences = [prompt + answer[:-1] for prompt, answer in zip(prompts, answers, strict=True)]
        count, virtual = max(map(len, answers)), self.task.virtual_tokens
        # Padding must not come between virtual tokens and the text, so there it goes after both.
        inputs = self.task.inputs(sequences, left=not virtual)
        lengths, width = inputs["attention_mask"].sum(1), max(map(len, sequences))
        span = min(count + width - int(lengths.min()), width) if virtual else count
        # Positions, not a count: for a strided slice, `matmul` copies the weight for each example.
        keep = torch.arange(-span, 0, device=self.model.device)
        optional: dict[str, Any] = {"logits_to_keep": keep, "use_cache": False}
        if not virtual:
            optional["position_ids"] = positions(inputs["attention_mask"])
        inputs |= {name: value for name, value in optional.items() if name in self._accepted}
        if not virtual:
            return inputs, lambda x: x[:, -span:]
        places = (lengths - width + span)[:, None] + torch.arange(-count, 0, device=keep.device)
        rows = torch.arange(len(places), device=keep.device)[:, None]
        return inputs, lambda x: x[:, -span:][rows, places.clamp_min(0)]

    def taken(self, prompts: Tokens) -> int:
        """Return how many tokens come before the answers in what `generate` returns."""
        return max(map(len, prompts))

    def prepare_to_write(self, stops: list[int]) -> None:
        """Its generation config is saved with it, so that stock tools write as `predict` does."""
        settings = self.model.generation_config
        ends = settings.eos_token_id
        ends = [ends] if isinstance(ends, int) else ends or []
        if missing := [token for token in stops if token not in ends]:
            settings.eos_token_id = list(dict.fromkeys(ends + missing))
        if settings.min_length:
            note(f"The model's min_length of {settings.min_length} is dropped: the data decides.")
            settings.min_length = 0

    def writing(self, prompts: Tokens, most: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the inputs of `generate`, and its options."""
        longest = max(min(most, self.task.max_length - self.taken(prompts)), 1)
        options: dict[str, Any] = {"max_new_tokens": longest, "pad_token_id": self.task.pad_id}
        return self.task.inputs(prompts, left=self.left), options

    def generate(
        self, prompts: Tokens, most: int, is_done: Callable[[int, list[int]], bool] | None = None
    ) -> list[list[int]]:
        """Decode greedily. `is_done` may end an answer, given its number and its tokens so far."""
        if self.task.virtual_tokens and len(prompts) > 1:  # generation would pad after them
            return [ids for prompt in prompts for ids in self.generate([prompt], most)]
        inputs, options = self.writing(prompts, most)
        if is_done is not None:
            options["stopping_criteria"] = [partial(_are_done, is_done, self.taken(prompts))]
        outputs = self.model.generate(**inputs, **options, do_sample=False)
        answers = outputs[:, self.taken(prompts) :]
        kept = through_stops(answers, self.model.generation_config.eos_token_id)
        return [row[mask].tolist() for row, mask in zip(answers, kept, strict=True)]

    def is_finished(self, answer: list[int]) -> bool:
        stops = self.model.generation_config.eos_token_id
        return answer[-1] in (stops if isinstance(stops, list) else [stops])

    def texts(self, answers: Tokens) -> list[str]:
        return self.tokenizer.batch_decode(answers, skip_special_tokens=True)


def _are_done(is_done: Any, start: int, ids: Tensor, scores: Any, **_: Any) -> Tensor:
    done = [is_done(number, answer) for number, answer in enumerate(ids[:, start:].tolist())]
    return torch.tensor(done, device=ids.device)


class EncoderDecoder(Decoder):
    left = False

    def __init__(self, task: Any) -> None:
        super().__init__(task)
        whole = self.tokenizer(text_target="a")["input_ids"]
        self._lead = whole[: whole.index(self.answer_tokens("a")[0])]  # as BART's <s>

    def prompt_tokens(self, text: str) -> list[int]:
        return self.task.whole_tokens(text) or [self.task.pad_id]

    def _bare(self, text: str) -> list[int]:
        return self.tokenizer(text_target=text, add_special_tokens=False, verbose=False).input_ids

    def _reading(self, prompts: Tokens, answers: Tokens) -> Reading:
        settings = self.model.generation_config
        first = settings.decoder_start_token_id
        start = [settings.bos_token_id if first is None else first, *self._lead]
        shifted = self.task.padded([start + x[:-1] for x in answers], self.task.pad_id, left=False)
        inputs = self.task.inputs(prompts, left=False)
        inputs |= {"decoder_input_ids": shifted, "use_cache": False}
        return inputs, lambda x: x[:, len(self._lead) :]

    def taken(self, prompts: Tokens) -> int:
        return 1

    def prepare_to_write(self, stops: list[int]) -> None:
        super().prepare_to_write(stops)
        if self._lead:
            self.model.generation_config.forced_bos_token_id = self._lead[0]
