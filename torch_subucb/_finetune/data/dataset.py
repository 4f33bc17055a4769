"""Find a run's rows, recognise their layout, split them and cut them to size."""

from __future__ import annotations

import random
import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..config import GENERATING, Config, TaskConfig
from ..errors import UsageError, note
from .labels import WITHHELD, label_key
from .layouts import recognise
from .records import Broken, Reading, Row, Source, column_key, is_blank
from .sampling import FEW, FEW_SHARE, Skips, rows_of, shuffled_rows
from .splits import NAMES, find_sources
from .store import Rows
from .templates import Field, names_in

SAMPLE = 200  # rows that show a source's columns
MOST_HELD = 500


@dataclass
class Data:
    rows: dict[str, Rows]  # with some to spare, in case a few are bad
    sizes: dict[str, int | None]
    sample: list[Row]  # the first rows of the training data
    chosen: dict[str, Any]  # the settings that its layout decided

    @property
    def columns(self) -> list[str]:
        return columns_of(self.sample)


def columns_of(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row.cells if key))


def input_templates(task: TaskConfig) -> list[str]:
    if task.kind == "chat" or task.turns:
        return []
    if task.kind == "tagging":
        return [f"{{{task.tokens}}}"]
    choices = [*(task.options or ()), *(task.label_words or {}).values()]
    return [task.prompt, task.pair or "", *choices]


def reading_for(config: Config, *, targets: bool = True, settled: bool = True) -> Reading:
    """Until the task is `settled`, only the settings that the user gave say what to look for."""
    task, data = config.task, config.data
    templates = input_templates(task)
    if not settled and "task.prompt" not in config.given:
        templates = templates[1:]
    names = [name for template in templates for name in names_in(template)]
    if targets and task.kind == "completion" and (settled or "task.completion" in config.given):
        names += names_in(task.completion)
    elif targets and task.kind not in GENERATING and (settled or "task.label" in config.given):
        names.append(task.label)
    roots = [re.split(r"[.\[]", name)[0] for name in names]
    lines = len(set(names)) <= 1 and data.columns is None and data.header
    return Reading(
        {column_key(name) for name in (*names, *roots, *data.rename)},
        data.encoding,
        data.columns,
        positional=not data.header,
        exact=task.kind in GENERATING,
        line_column=(names or ["text"])[0] if lines else None,
        quote=data.quote,
    )


def sources_of(config: Config, reading: Reading) -> dict[str, Source]:
    """In a path, `{seed}` stands for the run's seed, so that each seed can have a split."""
    for key in ("name", *NAMES):
        if path := getattr(config.data, key):
            setattr(config.data, key, path.replace("{seed}", str(config.train.seed)))
    return find_sources(config.data, reading)


def load_data(config: Config, *, chats: bool) -> Data:
    """Read the rows, and fill in the settings that their layout decides.

    `chats` describes the model.
    """
    rename = config.data.rename
    reading = reading_for(config, settled=False)
    sources = sources_of(config, reading)
    sample = _sample(sources["train"], config)
    chosen = recognise(config, sample, chats=chats)
    if (settled := reading_for(config)) != reading and sources["train"].is_file:
        sources = sources_of(config, settled)
        sample = _sample(sources["train"], config)
    for split in ("test", "validation"):
        if split in sources and _unlabelled(config.task, _sample(sources[split], config)):
            note(f"The {split} split, {sources.pop(split).name}, has no labels. It is left out.")

    sizes = {split: getattr(config.data, f"{split}_size") for split in NAMES}
    rows, holding = dict[str, Rows](), "validation" not in sources
    for split, source in sources.items():
        limit = sizes[split] and int(sizes[split] * (1 + 2 * FEW_SHARE)) + 2 * FEW
        if split == "train" and config.data.per_class:
            rows |= _few_shot(shuffled_rows(source, rename, None)[0], config, holding=holding)
            continue
        if limit and split == "train" and holding:
            limit += sizes["validation"] or MOST_HELD
        rows[split], count = shuffled_rows(source, rename, limit)
        if split == "train" and holding:
            held = sizes["validation"] or min(max(count // 10, 1), MOST_HELD)
            if config.task.kind == "text" and count < 10:
                continue  # a few documents: their chunks are split instead
            if held >= count:
                raise UsageError(f"{count} examples are too few to hold out {held} for validation.")
            rows["validation"], rows["train"] = rows["train"][:held], rows["train"][held:]
    return Data(rows, sizes, sample, chosen)


def _few_shot(rows: Rows, config: Config, *, holding: bool) -> dict[str, Rows]:
    """Draw k examples of each class by the seed, and k more to validate on, as MeZO does."""
    count, classes = config.data.per_class or 0, dict[str, list[int]]()
    if config.task.kind not in ("classification", "choice") or config.data.train_size:
        raise UsageError("data.per_class is for classification, in place of data.train_size.")
    (label := Field(config.task.label, columns_of(rows.novel))).require("data.per_class")
    random.Random(config.train.seed).shuffle(rows.order)
    for number, row in zip(rows.order, rows, strict=True):
        if not is_blank(value := label.value(row.cells)):
            classes.setdefault(label_key(str(value)), []).append(number)
    splits = {"train": rows[:0]} | ({"validation": rows[:0]} if holding else {})
    for name, numbers in classes.items():
        if len(numbers) < len(splits) * count:
            note(f"The class {name} has only {len(numbers)} examples, too few for data.per_class.")
        for place, split in enumerate(splits.values()):
            split.order.extend(numbers[place * count :][:count])
    if not all(splits.values()):
        raise UsageError("data.per_class leaves no examples to validate on.")
    return splits


def _sample(source: Source, config: Config) -> list[Row]:
    rows = list(islice(rows_of(source, config.data.rename), SAMPLE))
    if not rows:
        raise UsageError(f"{source.name} holds no examples.")
    if not (whole := [row for row in rows if not isinstance(row.cells.get(""), Broken)]):
        skips = Skips()
        list(skips.each(rows, lambda row: row))
        skips.settle("first")
    return whole


def _unlabelled(task: TaskConfig, rows: list[Row]) -> bool:
    if task.kind in GENERATING and (task.kind != "completion" or task.is_rewarded):
        return False
    names = names_in(task.completion) if task.kind == "completion" else [task.label]
    fields = [Field(name, columns_of(rows)) for name in names]
    values = [field.value(row.cells) for row in rows for field in fields]
    return bool(values) and all(
        is_blank(value)
        or value == []
        or (task.kind != "completion" and label_key(str(value)) == WITHHELD)
        for value in values
    )
