"""Three hub models on TREC, each on any base: float, int8, int4 or bitsandbytes' nf4."""

from __future__ import annotations

import json
import random
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import peft
import torch
import transformers as hf

from torch_subucb import add_lora
from torch_subucb._finetune.config import ModelConfig
from torch_subucb._finetune.models import load_model
from torch_subucb._finetune.quiet import quiet_libraries

DATA = Path("data/trec/train.jsonl")
Row = dict[str, str]


@dataclass
class Task:
    """An encoder gives a question's type. The others write a question of a given type."""

    model: str
    kind: str  # peft's name for it
    batch: int
    held_out: int

    @cached_property
    def _rows(self) -> list[Row]:
        rows = [json.loads(line) for line in DATA.read_text().splitlines()]
        return random.Random(0).sample(rows, len(rows))

    @cached_property
    def _labels(self) -> list[str]:
        return sorted({row["label"] for row in self._rows})

    @cached_property
    def _tokenizer(self) -> Any:
        tokenizer = hf.AutoTokenizer.from_pretrained(self.model)
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return tokenizer

    def load(self, base: str, seed: int) -> Any:
        quiet_libraries()
        torch.manual_seed(seed)
        auto, options = {
            "SEQ_CLS": (hf.AutoModelForSequenceClassification, {"num_labels": len(self._labels)}),
            "CAUSAL_LM": (hf.AutoModelForCausalLM, {}),
            "SEQ_2_SEQ_LM": (hf.AutoModelForSeq2SeqLM, {}),
        }[self.kind]
        quantize: Any = "none" if base == "float" else base
        model = load_model(auto, ModelConfig(self.model, quantize=quantize), **options)[0]
        model.config.use_cache = False
        torch.manual_seed(seed)
        targets = ["query", "value"] if self.kind == "SEQ_CLS" else "all-linear"
        lora = peft.LoraConfig(task_type=self.kind, lora_alpha=16, target_modules=targets)
        return add_lora(model, lora).eval()

    def _encode(self, rows: list[Row]) -> dict[str, Any]:
        def tokens(texts: list[str]) -> Any:
            return self._tokenizer(texts, padding=True, return_tensors="pt")

        prompts = [f"{row['label']}:" for row in rows]
        if self.kind == "SEQ_CLS":
            labels = torch.tensor([self._labels.index(row["label"]) for row in rows])
            return {**tokens([row["text"] for row in rows]), "labels": labels}
        if self.kind == "SEQ_2_SEQ_LM":
            ids, mask = (
                tokens([row["text"] for row in rows])[k] for k in ("input_ids", "attention_mask")
            )
            return {**tokens(prompts), "labels": ids.masked_fill(mask == 0, -100)}
        whole = tokens(
            [f"{prompt} {row['text']}" for prompt, row in zip(prompts, rows, strict=True)]
        )
        asked = tokens(prompts)["attention_mask"].sum(1, keepdim=True)
        counted = (whole["attention_mask"].cumsum(1) > asked) & whole["attention_mask"].bool()
        return {**whole, "labels": whole["input_ids"].masked_fill(~counted, -100)}

    def batches(self, seed: int, count: int) -> list[dict[str, Any]]:
        rows = self._rows[self.held_out :]
        rows = random.Random(seed).sample(rows, len(rows))
        return [self._encode(rows[n * self.batch : (n + 1) * self.batch]) for n in range(count)]

    @torch.no_grad()
    def validate(self, model: Any) -> dict[str, float]:
        rows = sorted(self._rows[: self.held_out], key=lambda row: len(row["text"]))
        loss = right = total = 0.0
        for start in range(0, len(rows), self.batch):
            output = model(**(batch := self._encode(rows[start : start + self.batch])))
            count = (batch["labels"] != -100).sum().item()
            loss, total = loss + output.loss.item() * count, total + count
            if self.kind == "SEQ_CLS":
                right += (output.logits.argmax(1) == batch["labels"]).sum().item()
        return {"loss": loss / total, "accuracy": right / total}


TASKS = {
    "MiniLM": Task("sentence-transformers/all-MiniLM-L6-v2", "SEQ_CLS", 16, 500),
    "distilgpt2": Task("distilbert/distilgpt2", "CAUSAL_LM", 4, 64),
    "t5-small": Task("google-t5/t5-small", "SEQ_2_SEQ_LM", 8, 64),
}
