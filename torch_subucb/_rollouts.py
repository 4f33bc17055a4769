"""Sample a language model's answers, and score them under the distribution that they came from."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ._hooks.closures import settled

_MOST_LOGITS = 2**22  # in a pass
_PLAIN = {"do_sample": True, "top_k": 0, "top_p": 1.0, "temperature": 1.0}
# Of a checkpoint's settings, those that leave each token's distribution alone, or that it needs.
_TOKENS = ("bos", "eos", "pad", "decoder_start", "forced_bos")
_KEPT = {f"{name}_token_id" for name in _TOKENS}
_KEPT |= {"max_length", "max_new_tokens", "use_cache", "cache_implementation"}


@contextmanager
def _plain_sampling(settings: Any) -> Iterator[None]:
    """`generate` takes from these whatever it is not given, such as a repetition penalty."""
    before = dict(vars(settings))
    defaults = vars(type(settings)())
    vars(settings).update({key: x for key, x in defaults.items() if key not in _KEPT})
    try:
        yield
    finally:
        vars(settings).update(before)


def through_stops(answers: Tensor, stops: Any, ends: Tensor | bool = False) -> Tensor:
    """Return which tokens were written.

    The rest pad an answer after a stop token, or another end.
    """
    stopped = torch.isin(answers, answers.new_tensor([] if stops is None else stops)) | ends
    return stopped.cumsum(1) - stopped.long() == 0


def positions(mask: Tensor) -> Tensor:
    return (mask.cumsum(1) - 1).clamp_min(0)


def takes(model: Any, argument: str) -> bool:
    base = getattr(model, "get_base_model", lambda: model)()
    return argument in inspect.signature(base.forward).parameters


class Rollouts:
    """It holds `samples` answers to each prompt, in a row each."""

    def __init__(
        self, model: Any, inputs: Any, samples: int, tokenizer: Any, generation: Mapping[str, Any]
    ) -> None:
        self._model, self._samples = model, samples
        self._inputs = inputs = (
            dict(inputs) if isinstance(inputs, Mapping) else {"input_ids": inputs}
        )
        self._decodes = not model.config.is_encoder_decoder
        if self._decodes:
            prompts = inputs["input_ids" if "input_ids" in inputs else "inputs_embeds"]
            inputs.setdefault(
                "attention_mask", prompts.new_ones(prompts.shape[:2], dtype=torch.long)
            )
            if not inputs["attention_mask"][:, -1].all():
                raise ValueError(
                    "Pad the prompts on the left: set tokenizer.padding_side = 'left'."
                )
        given = inputs.get("input_ids" if self._decodes else "decoder_input_ids")
        self._start = int(not self._decodes) if given is None else given.shape[1]

        settings, options = model.generation_config, {**_PLAIN, **generation}
        strings = options.get("stop_strings", None if tokenizer is None else settings.stop_strings)
        options |= {"tokenizer": tokenizer, "stop_strings": strings} if strings else {}
        with _plain_sampling(settings):
            self._written = model.generate(**inputs, **options, num_return_sequences=samples)
        self._temperature, self._answers = options["temperature"], self._written[:, self._start :]
        stops = options.get("eos_token_id", settings.eos_token_id)
        self._real = through_stops(
            self._answers, stops, bool(strings) and self._ends(tokenizer, strings)
        )

    def _ends(self, tokenizer: Any, strings: Any) -> Tensor:
        """Return whether each token completes one of the strings."""
        from transformers import StopStringCriteria

        stops, ends = (
            StopStringCriteria(tokenizer, strings),
            range(self._start, self._written.shape[1]),
        )
        return torch.stack([stops(self._written[:, : end + 1], None) for end in ends], 1)

    def answers(self) -> list[Any]:
        return [row[mask].tolist() for row, mask in zip(self._answers, self._real, strict=True)]

    def weighted_loss(self, weights: Tensor) -> Callable[[], Tensor]:
        """Return the answers' negative log-probabilities, times each prompt's `weights`."""
        flat = weights.flatten().float().to(self._answers.device)

        def part(rows: Tensor) -> Tensor:
            logits = self._logits(rows).flatten(0, 1).float()
            logits = logits if self._temperature == 1 else logits / self._temperature
            losses = F.cross_entropy(logits, self._answers[rows].flatten(), reduction="none")
            return settled((losses.view(len(rows), -1) * self._real[rows] * flat[rows, None]).sum())

        groups = self._groups(flat != 0)
        return lambda: torch.stack(list(map(part, groups))).sum()

    def _is_by_token(self, value: Any) -> bool:
        mask = self._inputs.get("attention_mask")
        fits = mask is not None and torch.is_tensor(value) and value.shape[:2] == mask.shape
        is_text = value is mask or value is self._inputs.get("inputs_embeds")
        return fits and (is_text or not value.is_floating_point())  # pixels may fit by chance

    @property
    def _is_text(self) -> bool:
        return all(map(self._is_by_token, self._inputs.values()))

    def _groups(self, counts: Tensor) -> list[Tensor]:
        """Return the rows of each pass.

        Images may not lie in rows, so with those each has all prompts.
        """
        if self._is_text:
            words = self._model.config.get_text_config().vocab_size
            rows = counts.nonzero()[:, 0] if counts.any() else self._answers.new_zeros(1)
            return list(rows.split(max(_MOST_LOGITS // (self._answers.shape[1] * words), 1)))
        counts = counts.view(-1, self._samples).long()
        firsts = self._samples * torch.arange(len(counts), device=counts.device)
        order = counts.argsort(dim=1, descending=True, stable=True) + firsts[:, None]
        return list(order.T[: max(int(counts.sum(1).max()), 1)])

    def _logits(self, rows: Tensor) -> Tensor:
        model, inputs, count = self._model, self._inputs, self._answers.shape[1]
        if self._is_text:
            inputs = {name: x[rows // self._samples] for name, x in inputs.items()}
        if not self._decodes:
            inputs = inputs | {"decoder_input_ids": self._written[rows, :-1]}
            return model(**inputs, use_cache=False).logits[:, -count:]
        inputs = {name: self._continued(name, x, rows) for name, x in inputs.items()}
        optional = {"logits_to_keep": torch.arange(-count, 0, device=rows.device)}
        if self._is_text:  # a vision model places its tokens itself
            optional["position_ids"] = positions(inputs["attention_mask"])
        options = {name: value for name, value in optional.items() if takes(model, name)}
        return model(**options | inputs, use_cache=False).logits[:, -count:]

    def _continued(self, name: str, value: Any, rows: Tensor) -> Any:
        """Return an input, with a place for each token of the answers but the last."""
        if not self._is_by_token(self._inputs[name]):
            return value
        more = self._answers[rows, :-1]
        if name == "inputs_embeds":
            more = self._model.get_input_embeddings()(more)
        elif name == "position_ids":
            more = value[:, -1:] + torch.ones_like(more).cumsum(1)
        elif name != "input_ids":  # as `generate` does, but for the kinds of media, where 0 is text
            last = value[:, -1:] * (not name.startswith("mm_"))
            more = last.expand(*more.shape, *value.shape[2:])
        return torch.cat([value, more.to(value)], 1)
