"""The train, validation and test rows, from files or from the hub."""

from __future__ import annotations

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .config import DataConfig
from .errors import UsageError
from .readers import SUFFIXES, Row, read_rows, to_rows
from .text import locate

SPLITS = ("train", "validation", "test")


def load_splits(config: DataConfig, columns: Sequence[str]) -> dict[str, list[Row]]:
    """The splits that exist, cut to size. With no validation split, train gives up some rows."""
    files = _local_files(config)
    if files is None:
        splits = _hub_splits(config, columns)
    else:
        splits = {name: read_rows(path, columns, config.encoding) for name, path in files.items()}
    for rows in splits.values():
        random.Random(0).shuffle(rows)  # whatever the run's seed, it sees the same examples
    if "validation" not in splits:
        train = splits["train"]
        held = config.validation_size or min(max(len(train) // 10, 1), 500)
        if held >= len(train):
            raise UsageError(
                f"{len(train)} examples are too few to hold out {held} for validation."
            )
        splits["validation"], splits["train"] = train[:held], train[held:]
    return {name: rows[: getattr(config, f"{name}_size")] for name, rows in splits.items()}


def _local_files(config: DataConfig) -> dict[str, Path] | None:
    """Each split's file, or None for a data set that `datasets` must load."""
    named = {split: name for split in SPLITS if (name := getattr(config, split))}
    source = locate(config.name)
    files = {}
    if source.suffix.lower() in SUFFIXES:
        files["train"] = source
    elif config.name and source.is_dir():
        for path in sorted(source.iterdir()):
            if path.stem.lower() in SPLITS and path.suffix.lower() in SUFFIXES:
                if path.stem.lower() in files.keys() - named.keys():
                    raise UsageError(f"{source} has two {path.stem} files. Name one in the config.")
                files[path.stem.lower()] = path
    if config.name and not files and Path(named.get("train", "")).suffix.lower() not in SUFFIXES:
        return None
    return files | {split: locate(name) for split, name in named.items()}


def _hub_splits(config: DataConfig, columns: Sequence[str]) -> dict[str, list[Row]]:
    import datasets

    try:
        loaded = datasets.load_dataset(config.name, config.subset)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"data.name={config.name} is not a file, a folder with a train file, or a data set "
            f"that the hub would give: {error}"
        ) from None
    splits = {}
    for split in SPLITS:
        name = getattr(config, split) or split
        if name not in loaded:
            if split == "train" or getattr(config, split):
                raise UsageError(f"{config.name} has no split `{name}`, only {', '.join(loaded)}.")
            continue
        part = loaded[name]
        classes = {k: f for k, f in part.features.items() if isinstance(f, datasets.ClassLabel)}
        if split == "test" and any(set(part.unique(key)) == {-1} for key in classes):
            continue  # its labels are withheld
        records = ((f"row {n}", _named(r, classes)) for n, r in enumerate(part, start=1))
        splits[split] = to_rows(records, columns, f"{config.name} ({name})")
    return splits


def _named(record: dict[str, Any], classes: dict[str, Any]) -> dict[str, Any]:
    return record | {
        key: feature.int2str(record[key]) if record[key] not in (None, -1) else None
        for key, feature in classes.items()
    }
