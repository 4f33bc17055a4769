"""Decide which task writes answers for a config, on its own or inside another."""

from __future__ import annotations

from dataclasses import replace

from ..config import TaskConfig
from .base import Task
from .chat import Chat
from .generation import Completion, Generation, Seq2Seq


def writer_kind(config: TaskConfig, *, encoder_decoder: bool) -> type[Generation]:
    if config.kind == "chat" or config.turns:
        return Chat
    return Seq2Seq if encoder_decoder else Completion


def writer_for(task: Task, answer: str) -> Generation:
    """Return the task that writes on the same model and data, with `answer` as its template."""
    kind = writer_kind(task.config, encoder_decoder=task.model.config.is_encoder_decoder)
    config = replace(task.settings, task=replace(task.config, completion=answer))
    columns = [*task.columns, "prompt"] if task.config.kind == "preference" else task.columns
    return kind(config, task.model, task.tokenizer, columns, None)
