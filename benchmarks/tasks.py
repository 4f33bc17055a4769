"""Hub models on small tasks, with any base and any trainable part."""

from __future__ import annotations

import json
import random
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, cycle, islice
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace
from typing import Any

import peft
import torch
import torch.nn.functional as F
import transformers as hf
from torch.nn.utils.rnn import pad_sequence

from torch_subucb import add_lora
from torch_subucb._finetune.config import ModelConfig
from torch_subucb._finetune.models import load_model
from torch_subucb._finetune.quiet import quiet_libraries

Row = dict[str, Any]
Batch = dict[str, Any]
IGNORED = -100
DEVICE = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
HUB = {
    "MiniLM": "sentence-transformers/all-MiniLM-L6-v2",
    "distilbert": "distilbert/distilbert-base-uncased",
    "roberta-base": "FacebookAI/roberta-base",
    "roberta-large": "FacebookAI/roberta-large",
    "distilgpt2": "distilbert/distilgpt2",
    "SmolLM2": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "SmolLM2-360M": "HuggingFaceTB/SmolLM2-360M-Instruct",
    "t5-small": "google-t5/t5-small",
    "flan-t5-small": "google/flan-t5-small",
}
HEADS = r".*(classifier|lm_head).*"
UNLISTED = {"distilbert": ["q_lin", "v_lin"]}  # peft has no default for it; these are BERT's


def read_rows(data: str, split: str) -> list[Row]:
    lines = Path(f"data/{data.lower().replace('-', '')}/{split}.jsonl").read_text()
    return [json.loads(line) for line in lines.splitlines()]


@dataclass
class Task:
    """`trains` is "default" or "linear" for LoRA on peft's targets or on all, or "weights"."""

    model: str
    data: str
    trains: str
    batch: int = 16
    held_out: int = 500

    auto: Any = None
    kind: str | None = None  # peft's name for it
    generates = False

    @cached_property
    def rows(self) -> list[Row]:
        rows = self._read()
        return random.Random(0).sample(rows, len(rows))

    def _read(self) -> list[Row]:
        return read_rows(self.data, "train")

    @cached_property
    def labels(self) -> list[Any]:
        return sorted({row["label"] for row in self.rows})

    @cached_property
    def _tokenizer(self) -> Any:
        tokenizer = hf.AutoTokenizer.from_pretrained(HUB[self.model])
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return tokenizer

    def _tokens(self, texts: list[str], **options: Any) -> Any:
        return self._tokenizer(texts, padding=True, return_tensors="pt", **options)

    def encode(self, rows: list[Row]) -> Batch:
        raise NotImplementedError

    def _batch(self, rows: list[Row]) -> Batch:
        return {name: x.to(DEVICE) for name, x in self.encode(rows).items()}

    def load(self, base: str, seed: int) -> Any:
        """On float weights, or on the kernels that `model.quantize` calls `base`."""
        quiet_libraries()
        torch.manual_seed(seed)
        quantize: Any = "none" if base == "float" else base
        options = {} if self.generates else {"num_labels": len(self.labels)}
        config = ModelConfig(HUB[self.model], dtype="float32", quantize=quantize)
        model = load_model(self.auto, config, **options)[0]
        model.config.use_cache = False
        if self.trains == "weights":
            return model.to(DEVICE)
        torch.manual_seed(seed)
        lora = peft.LoraConfig(
            task_type=self.kind,
            lora_alpha=16,
            target_modules="all-linear" if self.trains == "linear" else UNLISTED.get(self.model),
            exclude_modules=None if self.generates or self.trains == "default" else HEADS,
            modules_to_save=None if self.kind else ["classifier"],
        )
        return add_lora(model, lora).to(DEVICE).eval()

    def batches(self, seed: int, number: int | None = None) -> Any:
        """`number` of them, or without end. Each epoch has an order of its own."""
        rows, stream = self.rows[self.held_out :], random.Random(seed)
        order = chain.from_iterable(stream.sample(rows, len(rows)) for _ in count())
        batches = (self._batch(list(islice(order, self.batch))) for _ in count())
        return batches if number is None else list(islice(batches, number))

    def validate(self, model: Any) -> dict[str, float]:
        return self.score(model, self.rows[: self.held_out])

    @torch.no_grad()
    def score(self, model: Any, rows: list[Row]) -> dict[str, float]:
        rows = sorted(rows, key=lambda row: len(row.get("text", "")))
        loss = right = total = 0.0
        for start in range(0, len(rows), self.batch):
            output = model(**(batch := self._batch(rows[start : start + self.batch])))
            targets = (batch["labels"] != IGNORED).sum().item()
            loss, total = loss + output.loss.item() * targets, total + targets
            if not self.generates:
                right += (output.logits.argmax(-1) == batch["labels"]).sum().item()
        return {"loss": loss / total, "accuracy": right / total}


@dataclass
class Classes(Task):
    auto: Any = hf.AutoModelForSequenceClassification
    kind: str | None = "SEQ_CLS"

    def encode(self, rows: list[Row]) -> Batch:
        labels = torch.tensor([self.labels.index(row["label"]) for row in rows])
        return {**self._tokens([row["text"] for row in rows]), "labels": labels}


class _AtMask(torch.nn.Module):
    """Scores some words at the mask, with no logits at the other tokens."""

    def __init__(self, model: Any, mask: int, words: list[int]) -> None:
        super().__init__()
        self.model, self.mask, self.words = model, mask, words

    def forward(self, labels: torch.Tensor, **inputs: torch.Tensor) -> Any:
        tokens = self.model.roberta(**inputs).last_hidden_state
        logits = self.model.lm_head(tokens[inputs["input_ids"] == self.mask])[:, self.words]
        return SimpleNamespace(logits=logits, loss=F.cross_entropy(logits, labels))


@dataclass
class MaskWords(Task):
    """MeZO's prompt and label words for SST-2, on its short sentences, since runs are long."""

    auto: Any = hf.AutoModelForMaskedLM
    kind: str | None = "FEATURE_EXTRACTION"

    def _read(self) -> list[Row]:
        return [row for row in super()._read() if len(row["text"].split()) <= 12]

    @property
    def words(self) -> list[str]:
        return ["terrible", "great"]

    def prompt(self, row: Row) -> str:
        return f"{row['text']} It was{self._tokenizer.mask_token}."

    def load(self, base: str, seed: int) -> Any:
        ids = self._tokens([f" {word}" for word in self.words], add_special_tokens=False)
        words = ids["input_ids"][:, 0].tolist()
        return _AtMask(super().load(base, seed), self._tokenizer.mask_token_id, words)

    def encode(self, rows: list[Row]) -> Batch:
        texts = list(map(self.prompt, rows))
        labels = torch.tensor([self.labels.index(row["label"]) for row in rows])
        return {**self._tokens(texts), "labels": labels}


@dataclass
class Names(Task):
    """Whether a word, shown in lower case, begins or continues a run of capitalised words."""

    auto: Any = hf.AutoModelForTokenClassification
    kind: str | None = "TOKEN_CLS"

    @cached_property
    def labels(self) -> list[Any]:
        return ["outside", "begins", "continues"]

    def encode(self, rows: list[Row]) -> Batch:
        batch = self._tokens([row["text"].lower() for row in rows], return_offsets_mapping=True)
        labels = torch.full_like(batch["input_ids"], IGNORED)
        for row, targets, spans in zip(rows, labels, batch.pop("offset_mapping"), strict=True):
            tags, inside = list[int](), False  # by character
            for number, word in enumerate(row["text"].split(" ")):
                before, inside = inside, number > 0 and word[:1].isupper()
                tags += [inside * (1 + before)] * (len(word) + 1)
            for place, (start, end) in enumerate(spans.tolist()):
                targets[place] = tags[end - 1] if end > start else IGNORED
        return {**batch, "labels": labels}


@dataclass
class Continuation(Task):
    """A decoder writes a text, given its label."""

    batch: int = 4
    held_out: int = 64
    auto: Any = hf.AutoModelForCausalLM
    kind: str | None = "CAUSAL_LM"
    generates = True

    def encode(self, rows: list[Row]) -> Batch:
        whole = self._tokens([f"{row['label']}: {row['text']}" for row in rows])
        asked = self._tokens([f"{row['label']}:" for row in rows])["attention_mask"].sum(1)
        counted = (whole["attention_mask"].cumsum(1) > asked[:, None]) * whole["attention_mask"]
        return {**whole, "labels": whole["input_ids"].masked_fill(counted == 0, IGNORED)}


@dataclass
class Completion(Continuation):
    """A decoder answers a prompt. Rows have under 330 characters, and share a batch by length.

    The validation loss is the mean of the batches' losses. The accuracy is exact match: the share
    of rows in which each token of the answer is the likeliest, so that greedy decoding writes it.
    """

    def _batches(self, split: str, most: int) -> list[Batch]:
        pairs = [
            (row["prompt"], row["completion"])
            if "prompt" in row
            else (f"Q: {row['question']}\nA:", f" {row['answer']}")
            for row in read_rows(self.data, split)
        ]
        pairs = [pair for pair in pairs if len("".join(pair)) < 330]
        random.Random(0).shuffle(pairs)
        encode, end = self._tokenizer.encode, self._tokenizer.eos_token_id
        rows = [{"asked": encode(a), "answer": [*encode(b), end]} for a, b in pairs[:most]]
        batches = []
        for start in range(0, len(rows), 32):
            pool = sorted(rows[start : start + 32], key=lambda x: len(x["asked"] + x["answer"]))
            batches += [pool[n : n + self.batch] for n in range(0, len(pool), self.batch)]
        return list(map(self._batch, batches))

    def encode(self, rows: list[Row]) -> Batch:
        ids = [torch.tensor(row["asked"] + row["answer"]) for row in rows]
        labels = [torch.tensor([IGNORED] * len(row["asked"]) + row["answer"]) for row in rows]
        return {
            "input_ids": pad_sequence(ids, batch_first=True),
            "attention_mask": pad_sequence(list(map(torch.ones_like, ids)), batch_first=True),
            "labels": pad_sequence(labels, batch_first=True, padding_value=IGNORED),
        }

    def batches(self, seed: int, number: int | None = None) -> Any:
        batches = self._batches("train", 1200)
        random.Random(1 + seed).shuffle(batches)
        return cycle(batches) if number is None else list(islice(cycle(batches), number))

    @torch.no_grad()
    def validate(self, model: Any) -> dict[str, float]:
        held_out = self._batches("validation" if self.data == "WikiSQL" else "test", self.held_out)
        losses, matches = [], []
        for batch in held_out:
            output, labels = model(**batch), batch["labels"][:, 1:]
            right = (output.logits[:, :-1].argmax(-1) == labels) | (labels == IGNORED)
            losses.append(output.loss.item())
            matches += right.all(1).tolist()
        return {"loss": fmean(losses), "accuracy": fmean(matches)}


@dataclass
class Reply(Continuation):
    """An encoder-decoder does."""

    batch: int = 8
    auto: Any = hf.AutoModelForSeq2SeqLM
    kind: str | None = "SEQ_2_SEQ_LM"

    def encode(self, rows: list[Row]) -> Batch:
        texts = self._tokens([row["text"] for row in rows])
        labels = texts["input_ids"].masked_fill(texts["attention_mask"] == 0, IGNORED)
        return {**self._tokens([f"{row['label']}:" for row in rows]), "labels": labels}
