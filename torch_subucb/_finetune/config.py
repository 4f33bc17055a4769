"""A run's settings, from YAML and command-line overrides."""

from __future__ import annotations

import dataclasses
import math
import re
import types
import typing
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import yaml

from .errors import UsageError, suggestion
from .text import read_text

CONFIG_VERSION = 1


@dataclass
class ModelConfig:
    name: str = ""
    dtype: Literal["float32", "bfloat16", "float16"] = "float32"
    device: str = "auto"
    adapter: Literal["lora", "prefix", "prompt", "none"] = "lora"
    rank: int = 8
    alpha: float = 16
    targets: list[str] | None = None
    virtual_tokens: int = 8
    quantize: Literal["none", "nf4"] = "none"


@dataclass
class DataConfig:
    name: str = ""
    subset: str | None = None
    train: str | None = None
    validation: str | None = None
    test: str | None = None
    train_size: int | None = None
    validation_size: int | None = None
    test_size: int | None = None
    encoding: str | None = None
    max_length: int = 256


@dataclass
class TaskConfig:
    kind: Literal["classification", "completion", "text"] = "classification"
    prompt: str = "{text}"
    completion: str = "{completion}"
    label: str = "label"
    label_words: dict[str, str] | None = None
    objective: Literal["loss", "accuracy", "f1"] = "loss"


@dataclass
class TrainConfig:
    steps: int | None = None
    forwards: float | None = None
    seconds: float | None = None
    batch_size: int = 16
    accumulate: int = 1
    group_by_length: bool = True
    evaluations: int = 4
    checkpoint_every: int = 100
    threads: int | None = None
    seed: int = 0


@dataclass
class CompareConfig:
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    seeds: int = 1
    search_seeds: int | None = None


@dataclass
class Config:
    version: int = CONFIG_VERSION
    output: str = ""
    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    task: TaskConfig = field(default_factory=TaskConfig)
    optimizer: dict[str, Any] = field(default_factory=dict)
    train: TrainConfig = field(default_factory=TrainConfig)
    compare: CompareConfig = field(default_factory=CompareConfig)


class _Loader(yaml.SafeLoader):
    """YAML in which `no` is a word, `1e-3` is a number, and a key may not repeat."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"`{key.value}` repeats", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_BOOL, _FLOAT = "tag:yaml.org,2002:bool", "tag:yaml.org,2002:float"
_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if not tag.endswith(("bool", "timestamp"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_BOOL, re.compile("(?i:true|false)$"), list("tTfF"))
_Loader.add_implicit_resolver(_FLOAT, re.compile(r"\d+\.?\d*[eE][-+]?\d+$"), list("0123456789"))


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """Read a config. Each override is `section.key=value`."""
    try:
        tree = yaml.load(read_text(path, limit=2**20), _Loader)
    except yaml.YAMLError as error:
        problem = str(error).replace('"<unicode string>"', str(path))
        raise UsageError(f"{path} is not valid YAML: {problem}") from None
    if not isinstance(tree, dict):
        raise UsageError(f"{path} must hold sections such as `model:` and `data:`.")
    for override in overrides:
        _apply(tree, override)
    if isinstance(tree.get("version"), int) and tree["version"] > CONFIG_VERSION:
        raise UsageError(f"{path} has format version {tree['version']}. Upgrade torch-subucb.")
    config: Config = _convert(tree, Config, "")
    if not config.model.name:
        raise UsageError("model.name is missing: give a hub name or a folder.")
    if not (config.data.name or config.data.train):
        raise UsageError("data.name is missing: give a hub name, a folder or a file.")
    if config.task.objective != "loss" and config.task.kind != "classification":
        raise UsageError(f"task.objective={config.task.objective} needs task.kind=classification.")
    config.output = config.output or f"runs/{path.stem}"
    return config


def _apply(tree: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals:
        raise UsageError(f"An override looks like train.steps=100, not {override!r}.")
    *sections, last = key.strip().split(".")
    hint: Any = Config
    for name in (*sections, last):
        hint = typing.get_type_hints(hint).get(name) if dataclasses.is_dataclass(hint) else None
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    verbatim = hint is str or (hint == str | None and text != "null")
    try:
        tree[last] = text if verbatim else yaml.load(text, _Loader)
    except yaml.YAMLError:
        raise UsageError(f"The value in {override!r} is not valid YAML.") from None


def _convert(value: Any, hint: Any, where: str) -> Any:
    """Check `value` against a type hint of the classes above."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is types.UnionType:
        return None if value is None else _convert(value, arguments[0], where)
    if hint is Any:
        return value
    if origin is Literal:
        word = str(value).strip().lower()
        if word not in arguments:
            raise UsageError(f"{where} cannot be {value!r}. {suggestion(word, arguments)}")
        return word
    if origin is list and isinstance(value, list):
        return [_convert(item, arguments[0], where) for item in value]
    if origin is dict and isinstance(value, dict | None):
        return {str(k): _convert(v, arguments[1], f"{where}.{k}") for k, v in (value or {}).items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint) and isinstance(value, dict | None):
        return _section(value or {}, hint, f"{where}." if where else "")
    if hint in (int, float) and isinstance(value, str) and re.fullmatch(r"\d{1,15}(\.\d+)?", value):
        value = yaml.load(value, _Loader)  # a number in quotes
    if hint in (int, float) and type(value) in (int, hint):
        least = 0 if where.endswith("seed") else 1 if hint is int else math.ulp(0)
        if not least <= value < math.inf:
            raise UsageError(f"{where} must be positive, not {value}.")
        return value
    if type(value) is hint:
        return value
    wanted = {int: "a whole number", float: "a number", bool: "true or false", list: "a list"}
    kind = "text in quotes" if hint is str else wanted.get(origin or hint, "a section of keys")
    raise UsageError(f"{where} must be {kind}, not {value!r}.")


def _section(values: dict[Any, Any], cls: type, prefix: str) -> Any:
    hints = typing.get_type_hints(cls)
    for key in values.keys() - hints.keys():
        homes = [
            f"{name}.{key}"
            for name, section in typing.get_type_hints(Config).items()
            if dataclasses.is_dataclass(section) and key in typing.get_type_hints(section)
        ]
        hint = f"Did you mean `{homes[0]}`?" if homes else suggestion(key, hints)
        raise UsageError(f"There is no setting `{prefix}{key}`. {hint}")
    return cls(**{key: _convert(item, hints[key], prefix + key) for key, item in values.items()})


def dump_config(config: Config) -> str:
    return yaml.safe_dump(dataclasses.asdict(config), sort_keys=False, allow_unicode=True)


def changed_settings(config: Config) -> dict[str, Any]:
    """The settings that differ from their defaults. One added by a later release is not listed."""
    defaults = _flat(Config())
    return {key: value for key, value in _flat(config).items() if defaults.get(key) != value}


def _flat(config: Config) -> dict[str, Any]:
    sections = {k: v for k, v in dataclasses.asdict(config).items() if isinstance(v, dict)}
    return {f"{name}.{key}": v for name, keys in sections.items() for key, v in keys.items()}
