"""`torch-subucb predict` uses a run, whether it has finished or was stopped."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._served.lora import add_lora
from ..bases import Base
from ..config import Config, load_config
from ..data.dataset import SAMPLE, input_templates, load_data, reading_for
from ..data.readers import file_source
from ..data.records import Broken, Row, column_key
from ..data.sampling import filled_records
from ..data.templates import Template, as_row
from ..errors import BadRow, UsageError, note, suggestion
from ..models import Head, load_base, load_model_config, load_tokenizer
from ..tasks.base import Task
from ..tasks.kinds import head_of, kind_of
from ..tasks.masked import MASK
from .assembly import assemble, labels_of
from .identity import with_stored
from .storage import is_finished, load_checkpoint, read_json

Input = tuple[Mapping[str, Any], Row]  # as it was given, and as the task reads it


def read_run(folder: Path, *, trusts: bool) -> tuple[Config, dict[str, Any]]:
    """Return its config, and its results. Those of a stopped run are its latest checkpoint."""
    if not (folder / "config.yaml").is_file():
        raise UsageError(f"{folder} is not the output folder of a run.")
    config = load_config(folder / "config.yaml", [f"model.trust_remote_code={trusts}"], of_run=True)
    if is_finished(folder):
        return config, read_json(folder / "metrics.json")
    if (state := load_checkpoint(folder)) is None:
        raise UsageError(f"The run in {folder} has no checkpoint yet.")
    note(f"The run has not finished, so its checkpoint of step {state['spent']['steps']} is used.")
    config = with_stored(config, state["identity"], config)
    if "columns" not in state:  # before version 2, only the data had these
        data = load_data(config, chats=False)
        state |= {"columns": data.columns, "labels": labels_of(config, data), "template": None}
    return config, state | {"base": state["identity"].get("base model")}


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
    """Yield each input's columns, with what the model makes of them."""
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


def load_task(
    folder: Path,
    config: Config,
    results: dict[str, Any],
    *,
    untrained: bool = False,
    merges: bool = False,
) -> Task:
    columns, labels = results.get("columns", []), results["labels"]
    saved, base = folder / "model", config.model
    # The first release stored a path as it was given, from a folder that the run is likely under.
    homes = [home / base.name for home in (Path(), *folder.resolve().parents)]
    base = replace(base, name=str(next((home for home in homes if home.exists()), base.name)))
    is_stopped = "weights" in results
    if base.adapter == "none" and not (untrained or is_stopped):
        base = replace(base, name=str(saved))
    elif change := Base(base).change(results.get("base")):
        if merges:
            raise UsageError(change)
        note(change)
    kind = kind_of(config, columns, stored := load_model_config(base))
    head = head_of(kind, labels, stored, text_only=base.text_only)
    if head.labels is not None and untrained:
        raise UsageError("--untrained needs a task with no new head, which would answer at random.")
    if is_stopped and not untrained:
        model = _from_checkpoint(replace(config, model=base), head, results["weights"])
    else:
        model = load_base(base, head)[0]
        if base.adapter != "none" and (adapter := base.start if untrained else saved):
            model = add_lora(model, adapter)
    tokenizer = load_tokenizer(base, base.start if is_stopped else saved)
    tokenizer.chat_template = results.get("template") or tokenizer.chat_template
    return kind(config, model.eval(), tokenizer, columns, labels)


def _from_checkpoint(config: Config, head: Head, weights: dict[str, Tensor]) -> Any:
    with warnings.catch_warnings(action="ignore"):  # the run has said what it made of the head
        model = assemble(config, head, None).model
    if unplaced := model.load_state_dict(weights, strict=False).unexpected_keys:
        raise UsageError(f"The checkpoint is of another model: this one has no {unplaced[0]}.")
    return model
