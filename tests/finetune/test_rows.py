"""Every row of a file comes back, or is reported. No guess drops or merges one."""

import csv
import json
import random

import pandas as pd
import pytest

from tests.finetune.test_data import THINGS, table, write
from torch_subucb._finetune.data.readers import file_source
from torch_subucb._finetune.data.records import Reading, Row
from torch_subucb._finetune.data.sampling import Skips, rows_of
from torch_subucb._finetune.errors import UsageError

NAMES = "source target input output text label de en notes".split()
WORDS = [*NAMES, "question", "answer", "Total", "average", "3", "0.5", "NA", "# x", "é", "it's"]
MARKS = ['"', "'", ",", ";", "\t", "|", "\n", " ", '12"', "[", "\\"]
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "all.csv": lambda frame, path: frame.to_csv(path, index=False, quoting=csv.QUOTE_ALL),
    "semicolons.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";"),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "columns.json": lambda frame, path: frame.to_json(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


def cells_in(path, **options):
    rows = rows_of(file_source(path, Reading(exact=True, line_column=None, **options)), {})
    return [list(row.cells.values()) for row in rows]


def random_table(stream, marks):
    def cell():
        pieces = [stream.choice(WORDS), *stream.choices(WORDS + marks, k=stream.choice([0, 0, 3]))]
        return "".join(stream.sample(pieces, len(pieces)))

    names = stream.sample(NAMES, stream.randint(2, 4))
    rows = [[cell() for _ in names] for _ in range(stream.randint(2, 30))]
    return names, [row for row in rows if row != names]


@pytest.mark.filterwarnings("ignore:.*(totals|look like rows)")
@pytest.mark.parametrize("form", WRITERS)
def test_a_random_table_comes_back_whole(tmp_path, form):
    for seed in range(30 if form in ("xlsx", "parquet") else 60):
        names, rows = random_table(random.Random(seed), MARKS)
        WRITERS[form](pd.DataFrame(rows, columns=names), path := tmp_path / f"rows.{form}")
        assert cells_in(path) == rows, seed


@pytest.mark.parametrize("delimiter", ",\t")
def test_rows_that_a_script_joined_by_hand_are_each_read_or_reported(tmp_path, delimiter, recwarn):
    for seed in range(100):
        names, rows = random_table(random.Random(seed), ['"', '"', "'", '12"', " "])
        path = table(tmp_path / ("a.csv" if delimiter == "," else "a.tsv"), names, rows, delimiter)
        skips, source = Skips(), file_source(path, Reading(line_column=None))
        found = list(skips.each(rows_of(source, {}), lambda row: row))
        is_named = any("a quote joins" in str(x.message) for x in recwarn)
        assert len(found) + skips.count == len(rows) or is_named, seed
        if is_named:
            assert len(cells_in(path, quote="none")) == len(rows), seed
        recwarn.clear()


def test_a_line_end_in_a_quoted_text_is_no_stray_quote(tmp_path):
    rows = [["Café, très bon\nsecond line", "yes"], ["dull", "no"]]
    pd.DataFrame(rows, columns=["text", "label"]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="a quote joins 2 lines"):
        assert cells_in(tmp_path / "a.csv") == rows


def test_a_quote_that_joins_rows_of_a_file_that_needs_quotes_is_named(tmp_path):
    rows = [('"a, b"', "x"), ('"best', "y"), ("lamp", "x"), ('12"', "y")]
    with pytest.warns(UserWarning, match="line 3: a quote joins 3 lines"):
        assert len(cells_in(table(tmp_path / "a.csv", ("text", "label"), rows))) == 2


def test_a_last_row_that_looks_like_totals(load, tmp_path):
    rows = [*((text, len(mood)) for text, mood in THINGS), ("Average", 3)]
    with pytest.warns(UserWarning, match="line 22 looks like a row of totals"):
        run = load(table(tmp_path / "a.csv", ("text", "label"), rows))
    assert sum(map(len, run.examples.values())) == 21


def test_a_header_under_a_row_of_group_names(tmp_path):
    rows = [("sentence1", "sentence2", "score"), *[("a", "b", "1")] * 3]
    path = table(tmp_path / "a.tsv", ("Details", "", "Values"), rows, "\t")
    with pytest.warns(UserWarning, match="line 2 is read as the header"):
        assert cells_in(path) == [["a", "b", "1"]] * 3


@pytest.mark.parametrize("suffix", ["conll", "txt"])
@pytest.mark.parametrize("comment", ["# id=7", "#id:7", "# newdoc", "# text = it is B-X", "#"])
def test_conll_comments(tmp_path, comment, suffix):
    (path := tmp_path / f"a.{suffix}").write_text(f"{comment}\n#tag B-X\n# O\nis O\n\n" * 5)
    assert cells_in(path) == [[["#tag", "#", "is"], ["B-X", "O", "O"]]] * 5


@pytest.mark.parametrize("depth", [101, 600, 100_000])
def test_deep_nesting_is_refused(load, tmp_path, depth):
    path = write(tmp_path / "a.jsonl", [{"text": text, "label": mood} for text, mood in THINGS])
    with path.open("a") as stream:
        stream.write(f'{{"text": "a", "label": "bad", "more": {"[" * depth}{"]" * depth}}}\n')
    with pytest.raises(UsageError, match=r"line 21: .*(limit of 100 levels|too deep)"):
        load(path, "data.strict=true")


LONG = "word " * 100_000


@pytest.mark.parametrize(
    "cells",
    [
        {"text": LONG, "label": "0"},
        {"sentence1": "a", "sentence2": LONG, "label": "0"},
        {"question": LONG, "answer": LONG},
        {"prompt": LONG, "completion": "a"},
        {"text": LONG},
    ],
)
def test_a_long_row_is_tokenised_in_pieces(load, tmp_path, cells, monkeypatch):
    rows = [dict.fromkeys(cells, f"{n % 2}") for n in range(20)]
    task, lengths = load(write(tmp_path / "a.jsonl", rows)).task, []
    encode = task.tokenizer._encode_plus

    def measured(text, text_pair=None, **options):
        lengths.append(len(text) + len(text_pair or ""))
        return encode(text, text_pair, **options)

    monkeypatch.setattr(task.tokenizer, "_encode_plus", measured)
    examples, size = task.encode(Row(cells, "")), sum(map(len, cells.values()))
    assert max(lengths) < 70_000
    assert abs(sum(len(x.ids) - 1 + x.dropped for x in examples) - size) < 40


def test_control_characters_are_shown_escaped(train, command, tmp_path):
    said = [train(table(tmp_path / "a.csv", ("\x1b]0;x\x07", "b"), THINGS), status=2)]
    rows = [{"text": text, "label": f"\x9b{mood}"} for text, mood in [*THINGS, ("a", "\x1b[2J")]]
    said.append(train(write(tmp_path / "a.jsonl", rows)))
    said.append(command("predict", tmp_path / "out", "x\x9b2J"))
    assert not any(mark in text for text in said for mark in "\x1b\x07\x9b")
    assert json.loads(said[-1])["text"] == "x\x9b2J"
