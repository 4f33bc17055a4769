"""Decide which task a config means on a model, and what head the model needs for it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import transformers

from ..config import Config
from ..data.templates import Template
from ..errors import UsageError
from ..models import Head, is_encoder
from .base import Task
from .generation import Generation
from .heads import HeadChoice, HeadClassification, MultiLabel, Regression
from .labelling import Choice, WordClassification
from .masked import MASK, MaskWords
from .preference import Preference
from .prompts import Prompts
from .tagging import Tagging
from .writers import writer_kind

_HEADED: dict[str, type[Task]] = {
    "classification": HeadClassification,
    "regression": Regression,
    "multi-label": MultiLabel,
    "tagging": Tagging,
}


def kind_of(config: Config, columns: Collection[str], model: Any) -> type[Task]:
    """`model` is the model's config."""
    task, name = config.task, config.model.name
    encoder = is_encoder(model) and not model.is_encoder_decoder
    words = (task.label_words or {}).values() if task.kind == "classification" else ()
    fields = (Template(MASK.sub("", x), columns, exact=False).fields for x in words)
    if task.kind == "choice" or any(fields):
        return HeadChoice if encoder else Choice
    masked = task.kind == "classification" and MASK.search(task.prompt)
    if masked and not encoder:
        raise UsageError(f"{name} has no mask. End task.prompt where the label word comes.")
    if words or masked:
        return MaskWords if encoder else WordClassification
    if task.kind in _HEADED:
        return _HEADED[task.kind]
    if encoder:
        spans = " Marking an answer's span is not supported." if task.answers else ""
        raise UsageError(
            f"{name} is an encoder, and cannot write text.{spans} Use a causal or an "
            "encoder-decoder model, such as google/flan-t5-small."
        )
    if model.is_encoder_decoder and (task.kind in ("chat", "text") or task.turns):
        raise UsageError(
            f"{name} is an encoder-decoder, which learns one text from another. Use a causal "
            "model, or set task.kind=completion with task.prompt and task.completion."
        )
    if task.is_rewarded:
        return Prompts
    writer = writer_kind(task, encoder_decoder=model.is_encoder_decoder)
    return {"preference": Preference, "text": Generation}.get(task.kind, writer)


def head_of(kind: type[Task], labels: list[str] | None, model: Any, *, text_only: bool) -> Head:
    if kind is Tagging:
        return Head(transformers.AutoModelForTokenClassification, "TOKEN_CLS", labels)
    if issubclass(kind, HeadClassification):
        problem = {Regression: "regression", MultiLabel: "multi_label_classification"}.get(kind)
        labels = ["score"] if kind in (Regression, HeadChoice) else labels
        return Head(transformers.AutoModelForSequenceClassification, "SEQ_CLS", labels, problem)
    if kind is MaskWords:
        return Head(transformers.AutoModelForMaskedLM, None)
    if model.is_encoder_decoder:
        return Head(transformers.AutoModelForSeq2SeqLM, "SEQ_2_SEQ_LM")
    sees = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(type(model), None)
    writes = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(model), None)
    if sees not in (None, writes) and not (text_only and writes):
        return Head(transformers.AutoModelForImageTextToText, None)
    return Head()
