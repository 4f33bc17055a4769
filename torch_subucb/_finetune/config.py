"""A run's settings, from YAML and command-line overrides."""

from __future__ import annotations

import dataclasses
import math
import re
import types
import typing
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal

import yaml

from .data.text import locate, open_text, tidied
from .errors import UsageError, note, suggestion
from .yaml_files import DEEPEST, parse_yaml

CONFIG_VERSION = 1
RULES = 4  # for reading data and choosing targets. A run keeps those that it began under.
LONGEST_CONFIG = 2**20
_Metric = Literal["loss", "accuracy", "f1", "exact_match"]


@dataclass
class ModelConfig:
    name: str = ""
    dtype: Literal["float32", "bfloat16", "float16"] = "float32"
    device: str = "auto"
    adapter: Literal["lora", "prefix", "prompt", "none"] = "lora"
    rank: int = 8
    alpha: float = 16
    targets: list[str] | Literal["all-linear", "peft"] | None = None
    virtual_tokens: int = 8
    quantize: Literal["none", "int8", "int4", "nf4", "gguf"] = "none"
    local: str | None = None
    start: str | None = None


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
    local: str | None = None
    header: bool = True
    columns: list[str] | None = None
    rename: dict[str, str] = field(default_factory=dict)
    strict: bool = False
    quote: str | None = None
    decimal: Literal["point", "comma"] | None = None


@dataclass
class TaskConfig:
    kind: Literal[
        "classification",
        "choice",
        "regression",
        "multi-label",
        "completion",
        "text",
        "chat",
        "tagging",
        "preference",
    ] = "classification"
    prompt: str = "{text}"
    completion: str = "{completion}"
    label: str = "label"
    label_words: dict[str, str] | None = None
    objective: str = "loss"
    pair: str | None = None
    options: list[str] | None = None
    messages: str = "messages"
    answers: str | None = None
    score_answers: bool = False
    max_new_tokens: int = 32
    tokens: str = "tokens"
    rejected: str = "{rejected}"
    turns: bool = False
    beta: float = 0.1
    samples: int = 8

    def __post_init__(self) -> None:
        if not self.is_rewarded:
            self.objective = _convert(self.objective, _Metric, "task.objective")

    @property
    def is_rewarded(self) -> bool:
        """Whether the objective names a function of the user's."""
        return ":" in self.objective

    @property
    def metric(self) -> str:
        return "reward" if self.is_rewarded else self.objective

    @property
    def generates(self) -> bool:
        """Whether evaluation scores generated answers."""
        asked = self.score_answers or self.answers or self.objective in ("f1", "exact_match")
        return bool(asked) and self.kind in ("completion", "chat")

    def check(self) -> None:
        usual = "accuracy f1" + " reward" * (self.kind not in ("multi-label", "tagging"))
        allowed = {"regression": "", "preference": "", "text": "accuracy"}.get(self.kind, usual)
        if self.samples < 2:
            raise UsageError("task.samples must be at least 2.")
        if self.metric not in ["loss", *allowed.split(), *["exact_match"] * self.generates]:
            raise UsageError(f"task.kind={self.kind} has no task.objective={self.objective}.")
        headed = self.kind in ("classification", "regression", "multi-label")
        if self.pair and (self.label_words or not headed):
            raise UsageError("task.pair is for a new head. Name both columns in task.prompt.")
        if self.options and self.kind != "choice":
            raise UsageError("task.options needs task.kind=choice.")


@dataclass
class TrainConfig:
    steps: int | None = None
    forwards: float | None = None
    seconds: float | None = None
    epochs: float | None = None
    batch_size: int = 16
    accumulate: int = 1
    group_by_length: bool = True
    evaluations: int = 4
    keep_best: bool = False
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
    rules: int = RULES

    def __post_init__(self) -> None:
        self.given: set[str] = set()  # the settings that the user chose, as `section.key`


_SECTIONS = (Config, ModelConfig, DataConfig, TaskConfig, TrainConfig, CompareConfig)


def load_config(path: Path | None, overrides: Sequence[str] = ()) -> Config:
    """Read a config, if there is one. Each override is `section.key=value`."""
    tree = _read(path) if path else {}
    for override in overrides:
        _apply(tree, override)
    if isinstance(tree.get("version"), int) and tree["version"] > CONFIG_VERSION:
        raise UsageError(f"{path} has format version {tree['version']}. Upgrade torch-subucb.")
    config: Config = _convert(tree, Config, "")
    sections = {name: keys for name, keys in tree.items() if isinstance(keys, dict)}
    config.given = {*tree, *(f"{name}.{key}" for name, keys in sections.items() for key in keys)}
    for part in (config.model, config.data):
        if part.local and locate(part.local).exists():
            note(f"Using the local copy {part.local} for {part.name}.")
            part.name = part.local
        part.local = None
    if not config.model.name:
        raise UsageError("model.name is missing: give a hub name or a folder.")
    if not (data := config.data.name or config.data.train):
        raise UsageError("data.name is missing: give a hub name, a folder or a file.")
    if config.data.quote is not None and len(config.data.quote) != 1:
        raise UsageError("data.quote must be one character.")
    if config.rules > RULES:
        raise UsageError(f"There are no rules={config.rules}. Upgrade torch-subucb.")
    config.output = (
        config.output or f"runs/{path.stem if path else Path(data).name.split('.')[0] or 'run'}"
    )
    return config


def _read(path: Path) -> dict[str, Any]:
    with open_text(path) as stream:
        text = stream.read(LONGEST_CONFIG + 1)
    if len(text) > LONGEST_CONFIG:
        raise UsageError(f"{path} is over the limit of {LONGEST_CONFIG:,} characters.")
    try:
        tree = parse_yaml(tidied(text).lstrip("\ufeff").rstrip("\x1a"))
    except yaml.YAMLError as error:
        problem = str(error).replace('"<unicode string>"', str(path))
        raise UsageError(f"{path} is not valid YAML: {problem}") from None
    if not isinstance(tree, dict):
        raise UsageError(f"{path} must hold sections such as `model:` and `data:`.")
    return tree


def _apply(tree: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    *sections, last = key.strip().split(".")
    if not equals or len(sections) > DEEPEST:
        raise UsageError(f"An override looks like train.steps=100, not {override[:100]!r}.")
    hint: Any = Config
    for name in (*sections, last):
        hint = _hints(hint).get(name)
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    if last == "name" and sections in (["model"], ["data"]):
        tree.pop("local", None)  # it was a copy of something else
        tree.pop("start", None)
    verbatim = hint is str or (hint == str | None and text != "null")
    try:
        tree[last] = text if verbatim else parse_yaml(text)
    except yaml.YAMLError as error:
        raise UsageError(f"The value in {override[:100]!r} is not valid YAML: {error}") from None


def _hints(cls: Any) -> dict[str, Any]:
    """Empty unless `cls` is a section."""
    return _fields(cls) if cls in _SECTIONS else {}


@cache
def _fields(cls: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(cls)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def _convert(value: Any, hint: Any, where: str) -> Any:
    """Check `value` against a type hint of the classes above."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        words = [option for option in arguments if typing.get_origin(option) is Literal]
        hint = words[0] if words and isinstance(value, str) else arguments[0]
        return None if value is None else _convert(value, hint, where)
    if origin is list and isinstance(value, str):
        value = [value]
    if hint is str and type(value) is int and where.endswith(("label", "columns")):
        value = str(value)  # a column's position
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
        value = parse_yaml(value)  # a number in quotes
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
    hints = _hints(cls)
    for key in values.keys() - hints.keys():
        homes = [
            f"{name}.{key}" for name, section in _hints(Config).items() if key in _hints(section)
        ]
        hint = f"Did you mean `{homes[0]}`?" if homes else suggestion(key, hints)
        raise UsageError(f"There is no setting `{prefix}{key}`. {hint}")
    return cls(
        **{key: _convert(item, hints[key], f"{prefix}{key}") for key, item in values.items()}
    )


def dump_config(config: Config) -> str:
    return yaml.safe_dump(dataclasses.asdict(config), sort_keys=False, allow_unicode=True)


def changed_settings(config: Config) -> dict[str, Any]:
    """The settings that differ from their defaults. One added by a later release is not listed."""
    defaults = _flat(Config())
    return {key: value for key, value in _flat(config).items() if defaults.get(key) != value}


def _flat(config: Config) -> dict[str, Any]:
    sections = {k: v for k, v in dataclasses.asdict(config).items() if isinstance(v, dict)}
    return {f"{name}.{key}": v for name, keys in sections.items() for key, v in keys.items()}
