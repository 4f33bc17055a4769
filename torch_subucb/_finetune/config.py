"""Read a run's settings, from YAML and command-line overrides."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_type_hints

import pydantic
from pydantic import BeforeValidator, NonNegativeInt, PositiveInt

from .data.text import locate, open_text, tidied
from .errors import UsageError, note, suggestion
from .migrations import migrate_config
from .yaml_files import DEEPEST, dump_yaml, parse_yaml

CONFIG_VERSION = 2
LONGEST_CONFIG = 2**20
_T = TypeVar("_T")


def _keyed(value: Any) -> Any:
    """YAML reads some keys as numbers or truths, and an empty section as None."""
    return {str(key): x for key, x in value.items()} if isinstance(value, dict) else value or {}


def _as_number(value: Any) -> Any:
    """An optimizer's option may be a number in quotes."""
    is_number = isinstance(value, str) and re.fullmatch(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?", value)
    return parse_yaml(value) if is_number else value


_Word = Annotated[_T, BeforeValidator(lambda value: str(value).strip().lower())]
_Keyed = Annotated[dict[str, _T], BeforeValidator(_keyed)]
_Names = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
_Amount = Annotated[int | float, pydantic.Field(gt=0, allow_inf_nan=False)]
_Date = Annotated[str, BeforeValidator(lambda value: str(date.fromisoformat(str(value))))]
_Option = Annotated[Any, BeforeValidator(_as_number)]
_Labelling = Literal["classification", "choice", "regression", "multi-label", "tagging"]
_Generating = Literal["completion", "text", "chat", "preference"]
GENERATING = get_args(_Generating)
_OBJECTIVES = {  # beside the loss, for the kinds of task that lack some
    "regression": "",
    "preference": "",
    "text": "accuracy",
    "multi-label": "accuracy f1",
    "tagging": "accuracy f1",
}


@dataclass
class ModelConfig:
    name: str = ""
    dtype: _Word[Literal["float32", "bfloat16", "float16"]] = "float32"
    device: str = "auto"
    adapter: _Word[Literal["lora", "prefix", "prompt", "none"]] = "lora"
    rank: PositiveInt = 8
    alpha: _Amount = 16
    targets: Literal["all-linear", "peft"] | _Names | None = None
    virtual_tokens: PositiveInt = 8
    quantize: _Word[Literal["none", "int8", "int4", "nf4", "gguf"]] = "none"
    local: str | None = None
    start: str | None = None
    revision: str | None = None
    trust_remote_code: bool = False
    text_only: bool = False


@dataclass
class DataConfig:
    name: str = ""
    subset: str | None = None
    train: str | None = None
    validation: str | None = None
    test: str | None = None
    train_size: PositiveInt | None = None
    validation_size: PositiveInt | None = None
    test_size: PositiveInt | None = None
    per_class: PositiveInt | None = None
    encoding: str | None = None
    max_length: PositiveInt = 256
    local: str | None = None
    header: bool = True
    columns: _Names | None = None
    rename: _Keyed[str] = field(default_factory=dict)
    strict: bool = False
    quote: str | None = None
    decimal: _Word[Literal["point", "comma"]] | None = None


@dataclass
class TaskConfig:
    kind: _Word[Literal[_Labelling, _Generating]] = "classification"
    prompt: str = "{text}"
    completion: str = "{completion}"
    label: str = "label"
    label_words: _Keyed[str] | None = None
    objective: str = "loss"
    pair: str | None = None
    options: _Names | None = None
    messages: str = "messages"
    answers: str | None = None
    score_answers: bool = False
    max_new_tokens: PositiveInt = 32
    tokens: str = "tokens"
    rejected: str = "{rejected}"
    turns: bool = False
    beta: _Amount = 0.1
    samples: PositiveInt = 8
    date: _Date | None = None

    def __post_init__(self) -> None:
        self.objective = self.objective if self.is_rewarded else self.objective.strip().lower()

    @property
    def is_rewarded(self) -> bool:
        """Return whether the objective names a function of the user's."""
        return ":" in self.objective

    @property
    def metric(self) -> str:
        if self.objective == "accuracy" and self.kind in GENERATING:
            return "token_accuracy"
        return "reward" if self.is_rewarded else self.objective

    @property
    def generates(self) -> bool:
        """Return whether evaluation scores generated answers."""
        asked = self.score_answers or self.answers or self.objective in ("f1", "exact_match")
        return bool(asked) and self.kind in ("completion", "chat")

    def check(self) -> None:
        allowed = _OBJECTIVES.get(self.kind, "accuracy f1 reward")
        if self.samples < 2:
            raise UsageError("task.samples must be at least 2.")
        known = ["loss", *allowed.split(), *(["exact_match"] if self.generates else [])]
        if (objective := "reward" if self.is_rewarded else self.objective) not in known:
            hint = suggestion(objective, known)
            raise UsageError(
                f"task.kind={self.kind} has no task.objective={self.objective}. {hint}"
            )
        headed = self.kind in ("classification", "regression", "multi-label")
        if self.pair and (self.label_words or not headed):
            raise UsageError("task.pair is for a new head. Name both columns in task.prompt.")
        if self.options and self.kind != "choice":
            raise UsageError("task.options needs task.kind=choice.")


@dataclass
class TrainConfig:
    steps: PositiveInt | None = None
    forwards: _Amount | None = None
    seconds: _Amount | None = None
    epochs: _Amount | None = None
    batch_size: PositiveInt = 16
    accumulate: PositiveInt = 1
    group_by_length: bool = True
    evaluations: PositiveInt = 4
    schedule: _Word[Literal["constant", "linear"]] = "constant"
    keep_best: bool = True
    best_by: str | None = None
    tensors: _Word[Literal["all", "subspace-ucb"]] = "all"
    checkpoint_every: PositiveInt = 100
    threads: PositiveInt | None = None
    seed: NonNegativeInt = 0
    tensorboard: bool = False

    @property
    def has_budget(self) -> bool:
        return any((self.steps, self.epochs, self.forwards, self.seconds))


@dataclass
class CompareConfig:
    methods: _Keyed[_Keyed[Any]] = field(default_factory=dict)
    seeds: Annotated[list[NonNegativeInt], pydantic.Field(min_length=1)] | PositiveInt = 1
    search_seeds: PositiveInt | None = None


@pydantic.with_config(pydantic.ConfigDict(extra="forbid", coerce_numbers_to_str=True))
@dataclass
class Config:
    version: PositiveInt = CONFIG_VERSION
    output: str = ""
    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    task: TaskConfig = field(default_factory=TaskConfig)
    optimizer: _Keyed[_Option] = field(default_factory=dict)
    train: TrainConfig = field(default_factory=TrainConfig)
    compare: CompareConfig = field(default_factory=CompareConfig)

    def __post_init__(self) -> None:
        self.given: set[str] = set()  # the settings that the user chose, as `section.key`


_VALIDATOR = pydantic.TypeAdapter(Config)
HINTS = {
    f"{name}.{key}": hint
    for name, section in get_type_hints(Config).items()
    for key, hint in (get_type_hints(section) if dataclasses.is_dataclass(section) else {}).items()
} | get_type_hints(Config)


def load_config(
    path: Path | None, overrides: Sequence[str] = (), *, of_run: bool = False
) -> Config:
    """Read a config, if there is one. Each override is `section.key=value`."""
    tree = _read(path) if path else {}
    if of_run:  # only the user can say that a model's own code may run
        migrate_config(tree, of_run=True)
        _apply(tree, "model.trust_remote_code=false")
    for override in overrides:
        _apply(tree, override)
    if isinstance(tree.get("version"), int) and tree["version"] > CONFIG_VERSION:
        raise UsageError(f"{path} has format version {tree['version']}. Upgrade torch-subucb.")
    migrate_config(tree, of_run=False)
    config = _validated(tree)
    config.version = CONFIG_VERSION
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
    if config.data.quote not in (None, "none") and len(config.data.quote or "") != 1:
        raise UsageError("data.quote must be one character, or none.")
    config.output = (
        config.output or f"runs/{path.stem if path else Path(data).name.split('.')[0] or 'run'}"
    )
    return config


def _validated(tree: dict[str, Any]) -> Config:
    try:
        return _VALIDATOR.validate_python({k: v for k, v in tree.items() if v is not None})
    except pydantic.ValidationError as error:
        raise UsageError(_explained(error.errors()[-1])) from None


def with_settings(config: Config, settings: dict[str, Any]) -> Config:
    """Return a copy with these values, each under its `section.key`."""
    tree = dataclasses.asdict(config)
    for name, value in settings.items():
        section, _, key = name.partition(".")
        tree[section] = {**(tree.get(section) or {}), key: value}
    changed = _validated(tree)
    changed.given = config.given | settings.keys()
    return changed


def takes_list(setting: str) -> bool:
    return "list[" in str(HINTS.get(setting))


def _read(path: Path) -> dict[str, Any]:
    with open_text(path) as stream:
        text = stream.read(LONGEST_CONFIG + 1)
    if len(text) > LONGEST_CONFIG:
        raise UsageError(f"{path} is over the limit of {LONGEST_CONFIG:,} characters.")
    try:
        tree = parse_yaml(tidied(text).lstrip("\ufeff").rstrip("\x1a"))
    except ValueError as error:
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
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    if last == "name" and sections in (["model"], ["data"]):
        for other in ("local", "start"):  # they belonged to the other name
            tree.pop(other, None)
    hint = HINTS.get(key.strip())
    verbatim = hint is str or (hint == str | None and text != "null")
    try:
        tree[last] = text if verbatim else parse_yaml(text)
    except ValueError as error:
        raise UsageError(f"The value in {override[:100]!r} is not valid YAML: {error}") from None


def _explained(error: Any) -> str:
    """Return one of pydantic's errors, in the words of a config."""
    *section, key = map(str, error["loc"][:2])
    name, value = ".".join([*section, key]), error["input"]
    if name not in HINTS:
        homes = [x for x in HINTS if x.endswith(f".{key}")]
        near = (x.split(".")[-1] for x in HINTS if x.split(".")[:-1] == section)
        hint = f"Did you mean `{homes[0]}`?" if homes else suggestion(key, near)
        return f"There is no setting `{name}`. {hint}"
    if error["type"].startswith("greater_than"):
        return f"{name} must be positive, not {value}."
    words = re.findall("'(.+?)'", error["msg"]) if error["type"] == "literal_error" else None
    hint = suggestion(value, words) if words else f"{error['msg'].partition(' or an instance')[0]}."
    return f"{name} cannot be {value!r}. {hint}"


def dump_config(config: Config) -> str:
    return dump_yaml(dataclasses.asdict(config))


def changed_settings(config: Config) -> dict[str, Any]:
    """Return the settings that differ from their defaults.

    One added by a later release is not listed.
    """
    defaults = flat_settings(Config())
    return {
        key: value for key, value in flat_settings(config).items() if defaults.get(key) != value
    }


def flat_settings(config: Config) -> dict[str, Any]:
    sections = {k: v for k, v in dataclasses.asdict(config).items() if isinstance(v, dict)}
    return {f"{name}.{key}": v for name, keys in sections.items() for key, v in keys.items()}
