"""Read the records of a user's file, or of a split that `datasets` has loaded."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ..._extras import require
from ..errors import UsageError, note
from .delimited import delimited_records
from .folders import companions, paired_source
from .json_files import json_records
from .lines import CONLL, conll_records, labelled_format, line_records
from .nested import unnested
from .records import ClassName, Reading, Records, Source
from .tables import HEADER_WITHIN, find_header, first_row, table_records
from .text import COMPRESSIONS, kind_of, no_such, open_bytes

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".parquet", ".xlsx", *CONLL)
_BATCH = 256  # rows converted from Arrow at a time


def file_source(path: Path, reading: Reading) -> Source:
    if not path.exists():
        raise UsageError(no_such(path))
    if companions(path):
        return paired_source(path, reading)
    if kind_of(path) not in SUFFIXES:
        with suppress(UsageError):  # fastText's files end in .train, and CoNLL's in .testa
            if reader := labelled_format(path, reading):
                return Source(str(path), partial(reader, path, reading), is_file=True)
        raise UsageError(
            f"{path}: the name must end in one of {', '.join(SUFFIXES)}, and then perhaps "
            f"{', '.join(COMPRESSIONS)}."
        )
    return Source(str(path), partial(_file_records, path, reading), is_file=True)


def _file_records(path: Path, reading: Reading) -> Records:
    kind = kind_of(path)
    if kind in CONLL:
        return conll_records(path, reading)
    sniffed = kind in (".txt", ".tsv") and not reading.headless
    if sniffed and (reader := labelled_format(path, reading)):
        return reader(path, reading)
    if kind == ".txt" and reading.line_column is not None:
        return line_records(path, reading)
    if kind in (".csv", ".tsv", ".txt"):
        return delimited_records(path, reading)
    if kind == ".xlsx":
        return _sheet_records(path, reading)
    reader = _parquet_records if kind == ".parquet" else json_records
    return unnested(reader(path, reading), reading)


def _seekable(path: Path) -> Path | io.BytesIO:
    if path.suffix.lower() not in COMPRESSIONS:
        return path
    with open_bytes(path) as stream:
        return io.BytesIO(stream.read())


def _sheet_records(path: Path, reading: Reading) -> Records:
    require("finetune", "openpyxl")
    import openpyxl

    try:
        book = openpyxl.load_workbook(_seekable(path), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise UsageError(f"{path} is not a readable workbook: {error}") from None
    try:
        if len(book.worksheets) > 1:
            note(f"{path} has several sheets. Only the first, {book.sheetnames[0]!r}, is read.")
        sheet = book.worksheets[0]
        sheet.reset_dimensions()  # some programs write wrong ones
        rows = sheet.iter_rows(values_only=True)
        first = list(islice(rows, 2 * HEADER_WITHIN)) or [()]
        start = find_header(first, reading)
        header, start = first[start], first_row(first, start, reading, path)
        width = len(reading.columns or header)
        padded = ((*row, *[None] * (width - len(row))) for row in chain(first[start:], rows))
        yield from table_records(enumerate(padded, start + 1), header, reading, path)
    finally:
        book.close()


def _parquet_records(path: Path, reading: Reading) -> Records:
    import datasets
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(_seekable(path), buffer_size=2**20, pre_buffer=False) as file:
            described = b"huggingface" in (file.schema_arrow.metadata or {})
            features = datasets.Features.from_arrow_schema(file.schema_arrow) if described else {}
            yield from _arrow_records(file.iter_batches(_BATCH), features)
    except (pa.ArrowException, OSError) as error:
        raise UsageError(f"{path} is not a readable Parquet file: {error}") from None


def dataset_source(name: str, split: Any, reading: Reading) -> Source:
    tables = partial(split.with_format("arrow").iter, _BATCH)
    return Source(name, lambda: unnested(_arrow_records(tables(), split.features), reading))


def _arrow_records(batches: Iterable[Any], features: Mapping[str, Any]) -> Records:
    """Features are not decoded wholesale, since that would open every image."""
    import datasets

    coded = datasets.Features({key: x for key, x in features.items() if "Json(" in repr(x)})
    inner = {key: getattr(feature, "feature", feature) for key, feature in features.items()}
    names = {key: feature.names for key, feature in inner.items() if hasattr(feature, "int2str")}
    records = (record for batch in batches for record in batch.to_pylist())
    for number, record in enumerate(records, start=1):
        record |= coded.decode_example({key: record[key] for key in coded})
        yield f"row {number}", record | {key: _named(record[key], names[key]) for key in names}


def _named(value: Any, names: list[str]) -> Any:
    if isinstance(value, list):
        return [_named(item, names) for item in value]
    if value is None or not 0 <= value < len(names):
        return None  # withheld
    name = ClassName(names[value])
    name.number = value
    return name
