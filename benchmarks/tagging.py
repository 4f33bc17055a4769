"""Token classification with MiniLM and LoRA: held-out accuracy after 500 forward passes of time.

The tags come from TREC's questions by rule. One kind depends on a word and its neighbours, and the
other on the whole sentence.
"""

from __future__ import annotations

import json
import random
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
from transformers import AutoModelForTokenClassification, AutoTokenizer

from torch_subucb import SubspaceUCB
from torch_subucb._finetune.data.text import locate
from torch_subucb._finetune.quiet import quiet_libraries

from .common import print_table, remembered

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
FORWARDS, BATCH, HELD_OUT, RATES = 500, 16, 512, (1e-3, 3e-3, 1e-2)
Tags = Callable[[list[str], str], list[str]]


def names(words: list[str], _: str) -> list[str]:
    """Runs of capitalised words, which the model sees in lower case."""
    inside = [n > 0 and word[0].isupper() for n, word in enumerate(words)]
    return [("inside" if inside[n - 1] else "begins") if x else "no" for n, x in enumerate(inside)]


TASKS: dict[str, Tags] = {"names": names, "question type": lambda words, kind: [kind] * len(words)}


def _batches(task: str, seed: int) -> tuple[list[dict[str, Any]], int]:
    rows = [json.loads(line) for line in Path("data/trec/train.jsonl").read_text().splitlines()]
    random.Random(seed).shuffle(rows)
    words = [row["text"].split() for row in rows]
    tags = [TASKS[task](own, row["label"]) for own, row in zip(words, rows, strict=True)]
    numbers = {tag: n for n, tag in enumerate(sorted({tag for own in tags for tag in own}))}
    tokenizer, batches = AutoTokenizer.from_pretrained(locate(MODEL)), []
    for start in range(0, len(rows) - BATCH, BATCH):
        batch = tokenizer(
            words[start : start + BATCH],
            is_split_into_words=True,
            padding=True,
            return_tensors="pt",
        )
        labels = [
            [-100 if word is None else numbers[tags[start + n][word]] for word in batch.word_ids(n)]
            for n in range(BATCH)
        ]
        batches.append({**batch, "labels": torch.tensor(labels)})
    return batches, len(numbers)


def accuracy(task: str, lr: float | None, seed: int) -> float:
    """For AdamW at `lr`, or else SubspaceUCB."""
    torch.manual_seed(seed)
    batches, classes = _batches(task, seed)
    held, batches = batches[: HELD_OUT // BATCH], batches[HELD_OUT // BATCH :]
    model = AutoModelForTokenClassification.from_pretrained(locate(MODEL), num_labels=classes)
    model = peft.get_peft_model(model, peft.LoraConfig(task_type="TOKEN_CLS", lora_alpha=16)).eval()
    params = [param for param in model.parameters() if param.requires_grad]
    optimizer = SubspaceUCB(params) if lr is None else torch.optim.AdamW(params, lr)

    def closure(batch: dict[str, Any]) -> Any:
        optimizer.zero_grad()
        (loss := model(**batch).loss).backward()  # SubspaceUCB ignores it
        return loss

    steps, stepping, forwards = 0, 0.0, list[float]()
    while not forwards or stepping * len(forwards) < FORWARDS * sum(forwards):
        batch, start = batches[steps % len(batches)], time.process_time()
        optimizer.step(partial(closure, batch))
        stepping += (middle := time.process_time()) - start
        if (steps := steps + 1) % 4 == 1:
            with torch.no_grad():
                model(**batch)
            forwards.append(time.process_time() - middle)
    with torch.no_grad():
        right = sum((model(**x).logits.argmax(2) == x["labels"]).sum() for x in held)
    return float(right / sum((x["labels"] >= 0).sum() for x in held))


def compare(task: str, seeds: int = 2) -> list[str]:
    def run(lr: float | None, seed: int) -> float:
        return remembered("tagging", (task, lr, seed), partial(accuracy, task, lr, seed))

    best = max(RATES, key=lambda lr: run(lr, 0))
    means = [sum(run(lr, seed) for seed in range(seeds)) / seeds for lr in (None, best)]
    return [task, *(f"{mean:.1%}" for mean in means), f"{best:g}"]


if __name__ == "__main__":
    quiet_libraries()
    print_table(["tags", "SubspaceUCB", "AdamW", "its rate"], [compare(task) for task in TASKS])
