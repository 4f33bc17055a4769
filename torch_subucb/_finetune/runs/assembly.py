"""Put a run's model together: its labels, its head, its adapter and what it starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import peft

from ..._served.targets import linear_targets
from ..config import Config, ModelConfig
from ..data.dataset import Data
from ..data.labels import find_labels
from ..data.templates import Field
from ..errors import UsageError, note
from ..models import Head, add_adapter, load_base, trained_stop
from ..starts import earlier_labels, load_start, matched, output_layer, settle_head

_CANNOT_STOP = (
    "The model was never trained to write a stop token, and llama.cpp cannot adapt a head that is "
    "tied to the embedding. Use an instruction-tuned file, or set model.targets=all-linear to "
    "train a model that may not stop."
)


@dataclass
class Assembled:
    model: Any
    head: Head
    new: list[str]  # the weights of its head, and any others that the checkpoint lacked
    chosen: dict[str, Any]


def labels_of(config: Config, data: Data) -> list[str] | None:
    task = config.task
    if task.label_words and task.kind in ("classification", "choice"):
        return list(task.label_words)
    if task.kind not in ("classification", "multi-label", "tagging"):
        return None
    label = Field(task.label, data.columns)
    label.require(data.sample[0].origin)
    # A small file's held-out rows may be the only ones with a rare tag.
    splits = ["train"]
    if task.kind == "tagging" and "validation" in data.rows:
        splits.append("validation")
    parts = (data.rows[split][: data.sizes[split]] for split in splits)
    rows = (row for part in parts for row in part.unshuffled())
    several = task.kind != "classification"
    return find_labels(rows, label, several=several)


def assemble(config: Config, head: Head, stop: int | None) -> Assembled:
    """The result's head may have its labels in another order. `stop` ends what it writes."""
    settings, chosen, order, earlier = config.model, {}, None, list[str]()
    if settings.adapter in ("prefix", "prompt") and head.task_type not in ("CAUSAL_LM", "SEQ_CLS"):
        raise UsageError("This task takes model.adapter=lora or model.adapter=none.")
    if head.labels is not None:
        order = matched(head.labels, earlier := earlier_labels(settings))
        head = replace(head, labels=order or head.labels)
    base, missing, resized = load_base(settings, head)
    new, last = missing + resized, None
    if head.labels is not None:
        last = output_layer(base)[0]
        loaded = bool(settings.start and earlier) or f"{last}.weight" not in missing
        settle_head(base, loaded, earlier, keep=order is not None)
        new.append(f"{last}.weight")
    if settings.adapter == "lora" and settings.targets is None and not settings.start:
        settings.targets = chosen["model.targets"] = _default_targets(base, settings, stop)
    # `bert.pooler.dense.weight` belongs to `pooler`, and `classifier.bias` to `classifier`.
    whole = [x.removeprefix(f"{base.base_model_prefix}.").partition(".")[0] for x in new]
    if settings.start is not None:
        whole += peft.PeftConfig.from_pretrained(settings.start).modules_to_save or ()
    model = add_adapter(base, replace(settings, targets=settings.targets or "peft"), whole, head)
    if settings.start is not None:
        load_start(model, settings.start, without=None if order else last)
    return Assembled(model, head, new, chosen)


def _default_targets(base: Any, settings: ModelConfig, stop: int | None) -> Any:
    """Where a checkpoint has a vision tower, only its text side trains."""
    targets = linear_targets(base.get_decoder() if hasattr(base.config, "vision_config") else base)
    if not targets or stop is None or trained_stop(base, stop) is not None:
        return targets or "peft"
    if settings.quantize == "gguf" and base.config.tie_word_embeddings:
        raise UsageError(_CANNOT_STOP)
    note("The model was never trained to write its stop token, so its head is adapted too.")
    head = base.get_output_embeddings()
    return targets + [name for name, module in base.named_modules() if module is head]
