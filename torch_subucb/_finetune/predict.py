"""`torch-subucb predict`: use a finished run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import peft
import torch

from .config import load_config
from .errors import UsageError
from .models import load_base, load_tokenizer
from .readers import Row, read_rows
from .storage import read_json
from .tasks import columns_of, make_task


def predict(
    folder: Path, texts: Sequence[str], file: Path | None, max_new_tokens: int, encoding: str | None
) -> Iterator[dict[str, Any]]:
    """Each input's columns, with what the model makes of them."""
    saved = folder / "model"
    if not saved.is_dir():
        raise UsageError(f"{folder} is not the output folder of a finished run.")
    config = load_config(folder / "config.yaml")
    columns = columns_of(config.task, targets=False)
    if bool(texts) == bool(file):
        raise UsageError("Give either texts or --file.")
    if texts and len(columns) > 1:
        raise UsageError(f"The prompt takes the columns {', '.join(columns)}. Give them by --file.")
    if file is None:
        rows = [Row({columns[0]: text}, "the command line") for text in texts]
    else:
        rows = read_rows(file, columns, encoding or config.data.encoding)

    labels = read_json(folder / "metrics.json")["labels"]
    head_labels = None if config.task.label_words else labels
    if config.model.adapter == "none":
        model, _ = load_base(replace(config.model, name=str(saved)), head_labels)
    else:
        model = peft.PeftModel.from_pretrained(load_base(config.model, head_labels)[0], str(saved))
    tokenizer = load_tokenizer(str(saved))
    task = make_task(config.task, model.eval(), tokenizer, config.data.max_length, labels)
    for start in range(0, len(rows), config.train.batch_size):
        batch = rows[start : start + config.train.batch_size]
        with torch.no_grad():
            outputs = task.predict(batch, max_new_tokens)
        yield from (row.cells | output for row, output in zip(batch, outputs, strict=True))
