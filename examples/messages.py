"""The model and the data that the examples share: MiniLM and the demo's customer messages."""

import json
from importlib.resources import files
from typing import Any

import peft
import torch
import transformers

LABELS = ["account", "billing", "delivery", "fault"]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"

tokenizer = transformers.AutoTokenizer.from_pretrained(MINILM)
collate = transformers.DataCollatorWithPadding(tokenizer)


def load_model() -> Any:
    """MiniLM with LoRA and a new head."""
    torch.manual_seed(0)
    base = transformers.AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=4)
    return peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS")).eval()


def load_examples(split: str) -> list[dict[str, Any]]:
    text = (files("torch_subucb") / f"_finetune/demo/{split}.jsonl").read_text()
    rows = map(json.loads, text.splitlines())
    return [{**tokenizer(row["text"]), "labels": LABELS.index(row["label"])} for row in rows]


def load_batches(size: int = 16) -> torch.utils.data.DataLoader:
    examples = load_examples("train")
    return torch.utils.data.DataLoader(examples, size, shuffle=True, collate_fn=collate)


@torch.no_grad()
def accuracy(model: Any) -> float:
    """On the held-out messages."""
    batch = collate(load_examples("validation")).to(model.device)
    return (model.eval()(**batch).logits.argmax(1) == batch["labels"]).float().mean().item()
