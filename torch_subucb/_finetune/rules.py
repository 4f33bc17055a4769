"""What a config's `rules` stands for. A run keeps those that it began under, so it can resume."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

LATEST = 4


def _since(first: int) -> Any:
    return property(lambda rules: rules.number >= first)


@dataclass(frozen=True)
class Rules:
    number: int = LATEST

    finds_layout = _since(2)  # the task and the splits come from the data's own names
    exact_text = _since(2)  # text for generation is kept byte for byte, and tokenised in context
    chunks_documents = _since(2)  # where it would cut them
    class_names = _since(2)  # a data set's names for its classes, and -1 for a withheld label
    nested_fields = _since(2)  # in templates, those of label words too
    picks_targets = _since(2)  # where peft would

    more_files = _since(3)  # fastText, class folders, padded titles and single quotes
    more_layouts = _since(3)  # tags, preferences, masks, and those of encoder-decoders
    rich_turns = _since(3)  # weights, tools and histories
    keeps_head = _since(3)  # one that is for the same labels
    streams = _since(3)  # a large file is read in order, and tokenised a shard at a time
    samples_rewards = _since(3)  # where it would take differences of them

    all_linear = _since(4)  # the default targets
    picks_format = _since(4)  # a GGUF file stays packed, and the dtype is the fastest
    keeps_rows = _since(4)  # no guess about totals, quotes, headers or comments loses a row
    as_served = _since(4)  # the loss covers what the served model writes, after one start token
    bounded = _since(4)  # a long text is tokenised in pieces
    whole_checkpoint = _since(4)  # a model keeps its vision tower, and an adapter all its modules
    turns_for_rewards = _since(4)  # a function of conversations gets turns, as in TRL
