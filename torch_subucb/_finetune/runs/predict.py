"""`torch-subucb predict`: use a finished run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import torch

from ..._served.lora import add_lora
from ..bases import check_base
from ..config import Config, load_config
from ..data.dataset import SAMPLE, input_templates, reading_for
from ..data.readers import file_source
from ..data.records import Broken, Row, column_key
from ..data.sampling import filled_records
from ..data.templates import Template, as_row
from ..errors import BadRow, UsageError, note, suggestion
from ..models import load_base, load_model_config, load_tokenizer
from ..tasks.base import Task
from ..tasks.kinds import head_of, kind_of
from ..tasks.masked import MASK
from .storage import read_json

Input = tuple[Mapping[str, Any], Row]  # as it was given, and as the task reads it


def run_config(folder: Path, overrides: Sequence[str] = ()) -> Config:
    config = load_config(folder / "config.yaml", overrides)
    config.rules = config.rules if "rules" in config.given else 1
    return config


def read_run(folder: Path, *, trusts: bool) -> tuple[Config, dict[str, Any]]:
    """Its config and its results. Only the user can say that a model's own code may run."""
    if not (folder / "model").is_dir():
        raise UsageError(f"{folder} is not the output folder of a finished run.")
    config = run_config(folder, [f"model.trust_remote_code={trusts}"])
    return config, read_json(folder / "metrics.json")


def predict(
    folder: Path,
    texts: Sequence[str],
    file: Path | None,
    *,
    max_new_tokens: int,
    encoding: str | None,
    untrained: bool,
    trusts: bool,
) -> Iterator[dict[str, Any]]:
    """Each input's columns, with what the model makes of them."""
    config, results = read_run(folder, trusts=trusts)
    if bool(texts) == bool(file):
        raise UsageError("Give either texts or --file.")
    config.data.encoding = encoding or config.data.encoding
    columns = results.get("columns", [])
    templates = [
        Template(MASK.sub("", x), columns, exact=False) for x in input_templates(config.task)
    ]
    wanted = list(dict.fromkeys(f.column for t in templates for f in t.fields.values()))
    if config.task.kind == "tagging":  # it takes running text too
        wanted = []
    if texts and len(wanted) > 1:
        raise UsageError(f"The prompt takes the columns {', '.join(wanted)}. Give them by --file.")
    given = [{(wanted or ["text"])[0]: text} for text in texts]
    inputs = (
        _read(file, config, wanted) if file else ((x, Row(x, "the command line")) for x in given)
    )

    task = load_task(folder, config, results, untrained=untrained)
    while batch := list(islice(inputs, config.train.batch_size)):
        outputs = _outputs(task, [row for _, row in batch], max_new_tokens)
        for (record, _), output in zip(batch, outputs, strict=True):
            names = (column_key(name) if column_key(name) in wanted else name for name in record)
            kept = [f"input_{name}" if name in output else name for name in names]
            yield dict(zip(kept, record.values(), strict=True)) | output
    if task.shortened:
        note(f"{task.shortened:,} inputs were shortened to fit data.max_length.")


def _read(file: Path, config: Config, wanted: list[str]) -> Iterator[Input]:
    source = file_source(file, reading_for(config, targets=False))

    def inputs() -> Iterator[Input]:
        for place, record in filled_records(source):
            if isinstance(record, Broken):
                raise UsageError(f"{source.name}, {place}: {record.reason}")
            yield record, as_row(source, place, record, config.data.rename)

    rest = inputs()
    if not (first := list(islice(rest, SAMPLE))):
        raise UsageError(f"{file} holds no examples.")
    present = {key for _, row in first for key in row.cells}
    if len(missing := [name for name in wanted if name not in present]) == len(wanted) > 0:
        raise UsageError(f"{file}: there is no `{wanted[0]}`. {suggestion(wanted[0], present)}")
    for name in missing:
        note(f"{file} has no `{name}`. It is left empty.")
    return chain(first, rest)


@torch.no_grad()
def _outputs(task: Task, rows: list[Row], max_new_tokens: int) -> list[dict[str, Any]]:
    try:
        return task.predict(rows, max_new_tokens)
    except BadRow as error:
        if len(rows) == 1:
            raise UsageError(f"{rows[0].origin}: {error}") from None
    return [output for row in rows for output in _outputs(task, [row], max_new_tokens)]


def load_task(folder: Path, config: Config, results: dict[str, Any], *, untrained: bool) -> Task:
    columns, labels = results.get("columns", []), results["labels"]
    saved, base = folder / "model", config.model
    # The first release stored a path as it was given, from a folder that the run is likely under.
    homes = [home / base.name for home in (Path(), *folder.resolve().parents)]
    base = replace(base, name=str(next((home for home in homes if home.exists()), base.name)))
    if base.adapter == "none" and not untrained:
        base = replace(base, name=str(saved))
    else:
        check_base(base, results.get("base"))
    kind = kind_of(config, columns, stored := load_model_config(base))
    if (head := head_of(kind, labels, stored, config.uses)).labels is not None and untrained:
        raise UsageError("--untrained needs a task with no new head, which would answer at random.")
    model = load_base(base, head)[0]
    if base.adapter != "none" and (adapter := base.start if untrained else saved):
        model = add_lora(model, adapter)
    return kind(config, model.eval(), load_tokenizer(base, saved), columns, labels)
