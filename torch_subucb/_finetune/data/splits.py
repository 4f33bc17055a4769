"""Find the train, validation and test records: in files, in a saved data set or on the hub."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from ..config import DataConfig
from ..errors import UsageError
from .folders import class_source, companions, note_unused, split_name, visible
from .readers import SUFFIXES, dataset_source, file_source
from .records import Reading, Source
from .text import COMPRESSIONS, is_path, locate, no_such

NAMES = {
    "train": "train training",
    "validation": "validation valid val dev validation_matched dev_matched eval",
    "test": "test test_matched",
}
_SAVED = ("dataset_dict.json", "state.json")  # what `save_to_disk` leaves


def find_sources(config: DataConfig, reading: Reading) -> dict[str, Source]:
    """Return the splits that exist."""
    named = {split: name for split in NAMES if (name := getattr(config, split))}
    path, found = locate(config.name), {}
    saved = bool(config.name) and any((path / name).is_file() for name in _SAVED)
    if _is_data(path) or (config.name and path.is_file()):
        found["train"] = path
    elif config.name and path.is_dir() and not saved:
        found = _folder(path, named)
        if not (found or named) and (classes := _classes(path, reading)):
            return classes
    if config.name and not found and not _is_data(Path(named.get("train", ""))):
        return _loaded(config, saved, reading)
    for split, name in named.items():
        found[split] = path / name if path.is_dir() and not locate(name).exists() else locate(name)
    if "train" not in found:
        raise UsageError(f"{path} has no train file. Name one with data.train.")
    return {split: file_source(found[split], reading) for split in NAMES if split in found}


def _is_data(path: Path) -> bool:
    return path.suffix.lower() in (*SUFFIXES, *COMPRESSIONS)


def _match(split: str, names: Iterable[str]) -> str | None:
    known = {name.lower(): name for name in names}
    return next((known[name] for name in NAMES[split].split() if name in known), None)


def _classes(folder: Path, reading: Reading) -> dict[str, Source]:
    """Read a folder for each class, in a folder for each split if there is one for training."""
    inner = {path.name: path for path in visible(folder) if path.is_dir()}
    paths = {split: inner[name] for split in NAMES if (name := _match(split, inner))}
    paths = paths if "train" in paths else {"train": folder}
    found = {
        split: source for split, path in paths.items() if (source := class_source(path, reading))
    }
    if "train" in found and paths["train"] != folder:
        note_unused(folder, (x for x in visible(folder) if x not in map(paths.get, found)))
    return found if "train" in found else {}


def _folder(folder: Path, named: dict[str, str]) -> dict[str, Path]:
    files: dict[str, list[Path]] = {}
    for path in filter(_is_data, sorted(folder.iterdir())):
        name = split_name(path) if companions(path) else path.name.partition(".")[0]
        files.setdefault(name.lower(), []).append(path)
    found = {}
    for split in NAMES.keys() - named.keys():
        if (stem := _match(split, files)) is not None:
            if len(files[stem]) > 1:
                raise UsageError(f"{folder} has two {stem} files. Name one with data.{split}.")
            found[split] = files[stem][0]
    used = {*(path.name for path in found.values()), *(Path(name).name for name in named.values())}
    used |= {x.name for path in found.values() for x in companions(path)}
    if found:
        note_unused(folder, (x for paths in files.values() for x in paths if x.name not in used))
    return found


def _loaded(config: DataConfig, saved: bool, reading: Reading) -> dict[str, Source]:
    import datasets

    path = locate(config.name)
    if not path.exists() and (is_path(config.name) or (path.parent.name and path.parent.is_dir())):
        raise UsageError(f"data.name: {no_such(path)}")
    try:
        where = str(path) if path.exists() else config.name
        loaded = (
            datasets.load_from_disk(where) if saved else datasets.load_dataset(where, config.subset)
        )
    except (OSError, ValueError) as error:
        if path.exists():
            raise UsageError(f"{path} has no train file, and is no data set: {error}") from None
        raise UsageError(f"data.name: {no_such(path)} Nor did the hub give it: {error}") from None
    loaded, sources = loaded if isinstance(loaded, dict) else {"train": loaded}, {}
    for split in NAMES:
        name = getattr(config, split) or _match(split, loaded)
        if name in loaded:
            sources[split] = dataset_source(f"{config.name} ({name})", loaded[name], reading)
        elif name is not None or split == "train":
            known = ", ".join(loaded)
            raise UsageError(f"{config.name} has no split `{name or split}`, only {known}.")
    return sources
