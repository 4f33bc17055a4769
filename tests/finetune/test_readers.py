"""Files as people save them give the same rows as a clean one, or a message with the line."""

import bz2
import gzip
import io
import json
import lzma
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from torch_subucb._finetune.data import sampling
from torch_subucb._finetune.data.labels import find_labels
from torch_subucb._finetune.data.readers import file_source
from torch_subucb._finetune.data.records import Reading, Row
from torch_subucb._finetune.data.sampling import Skips, rows_of, shuffled_rows
from torch_subucb._finetune.data.templates import Field, Template
from torch_subucb._finetune.errors import UsageError

ROWS = [
    {"text": 'a "fine" café', "label": "1"},
    {"text": "NA", "label": "0"},
    {"text": "yes, {text}", "label": "1"},
]
CSV = 'text,label\n"a ""fine"" café",1\nNA,0\n"yes, {text}",1\n'
TSV = 'text\tlabel\na "fine" café\t1\nNA\t0\nyes, {text}\t1\n'
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
FRAME = pd.DataFrame(ROWS)


def zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SAME = {
    "lines.jsonl.gz": gzip.compress(LINES.encode()),
    "table.csv.bz2": bz2.compress(CSV.encode()),
    "table.tsv.xz": lzma.compress(TSV.encode("utf-16")),
    "lines.jsonl.zst": pa.compress(LINES.encode(), "zstd", asbytes=True),
    "archive.zip": zipped("folder/table.csv", CSV),
    "book.xlsx": workbook(
        ["Reviews"], [], *[list(ROWS[0])], *([x, int(y)] for x, y in FRAME.values)
    ),
    "table.parquet": FRAME.to_parquet(),
    "lists.json": json.dumps(FRAME.to_dict("list")).encode(),
    **{
        f"pandas-{orient}.json": FRAME.to_json(orient=orient).encode()
        for orient in ("columns", "index", "split", "records")
    },
    "clean.csv": CSV.encode(),
    "marked.csv": CSV.encode("utf-8-sig"),
    "wide.csv": CSV.encode("utf-16"),
    "unmarked.tsv": TSV.encode("utf-16-be"),
    "windows.CSV": CSV.replace("\n", "\r\n").encode(),
    "semicolons.csv": b"sep=;\n" + TSV.replace("\t", ";").encode(),
    "title.csv": b"Reviews, 2026\n\n" + CSV.encode(),
    "gaps.csv": CSV.replace("NA", ",\n\nNA").encode(),
    "header.csv": CSV.replace("text,label", " Text , LABEL ,").encode(),
    "decomposed.csv": CSV.replace("é", "e\u0301").encode(),
    "unseen.csv": CSV.replace("a ", "a\xa0").replace("NA", "NA\0").encode(),
    "quotes.tsv": TSV.encode(),
    "spreadsheet.tsv": TSV.replace('a "fine" café', '"a ""fine"" café"').encode(),
    "table.txt": TSV.encode(),
    "lines.jsonl": LINES.replace('"1"', "1").replace("\n", "\n\n").encode(),
    "array.json": json.dumps(ROWS, indent=2).encode(),
    "wrapped.json": json.dumps({"data": ROWS}).encode("utf-8-sig"),
}


def read(folder, name, content, columns=("text", "label"), **options):
    (folder / name).write_bytes(content)
    reading = Reading(columns, **{"line_column": None} | options)
    fields = [Field(name, columns) for name in columns]
    return list(
        Skips(strict=True).each(
            rows_of(file_source(folder / name, reading), {}),
            lambda row: {x.name: x.text(row.cells, exact=reading.exact) for x in fields},
        )
    )


@pytest.mark.parametrize("name", SAME)
def test_same_rows(tmp_path, name):
    assert read(tmp_path, name, SAME[name]) == ROWS


def test_other_kinds(tmp_path):
    assert read(tmp_path, "a.csv", CSV.encode("cp1252"), encoding="cp1252") == ROWS
    lines = read(tmp_path, "a.txt", b"one\r\n\r\ntwo", ["text"], line_column="text")
    assert lines == [{"text": "one"}, {"text": "two"}]
    stray = b'text\tlabel\n"open\t1\nshut"\t0\n'
    assert read(tmp_path, "a.tsv", stray, quote="none")[0]["text"] == '"open'


def test_another_quote(tmp_path):
    rows = read(tmp_path, "a.csv", b'text,label\n~a, "b"~,1\n~c~~d~,0\n', quote="~")
    assert [row["text"] for row in rows] == ['a, "b"', "c~d"]


def test_conllu_gives_its_words_and_not_their_contractions_or_empty_nodes(tmp_path):
    words = [("1-2", "del", "_"), ("1", "de", "ADP"), ("2", "el", "DET"), ("2.1", "es", "AUX")]
    lines = ["\t".join([number, word, word, tag, *"______"]) for number, word, tag in words]
    (tmp_path / "a.conllu").write_text("\n".join(["# text = del", *lines, "", lines[1]]))
    rows = [row.cells for row in rows_of(file_source(tmp_path / "a.conllu", Reading()), {})]
    assert [row["tokens"] for row in rows] == [["de", "el"], ["de"]]
    assert rows[0]["upos"] == ["ADP", "DET"]


def test_a_table_with_no_header(tmp_path):
    body = CSV.partition("\n")[2].encode()
    by_place = read(tmp_path, "a.csv", body, ["0", "1"], positional=True)
    assert [list(row.values()) for row in by_place] == [list(row.values()) for row in ROWS]
    source = file_source(tmp_path / "a.csv", Reading(columns=["text", "label"]))
    assert [row.cells for row in rows_of(source, {})] == ROWS


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.jsonl"])
def test_exact_text_keeps_every_byte(tmp_path, name):
    rows = [
        {"text": "  e\u0301\xa0:\r\n", "label": "    y = 1\n\n"},
        {"text": " a ", "label": " b "},
    ]
    frame = pd.DataFrame(rows)
    content = frame.to_json(orient="records", lines=True)
    content = content if "json" in name else frame.to_csv(index=False, sep=",\t"["tsv" in name])
    assert read(tmp_path, name, content.encode(), exact=True) == rows


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", CSV.encode("cp1252"), "byte 0xe9 after .*caf.*data.encoding"),
        ("a.csv", b"text,label\na,1\nb,c,1\n", "line 3: 3 cells"),
        ("a.csv", b'text,label\n"a, b",1\n"c, d",0\n"b,1\n', r"line \d.*quote"),
        ("a.jsonl", LINES.encode() + b"{oops", "line 4: not JSON"),
        ("a.jsonl", b'{"text": ["a"], "label": 1}', "line 1: `text` must be text"),
        ("a.json", b"[" * 10**5, "too deep"),
        ("a.json", b'[{"text": "a"}\n{"text": "b"}]', "line 2: not JSON"),
        ("a.parquet", b"text", "not a readable Parquet"),
        ("a.xlsx", b"", "not a readable workbook"),
        ("a.csv.gz", gzip.compress(CSV.encode())[:-9], "Could not read"),
        ("a.doc", b"", "must end in"),
    ],
    ids=range(11),
)
def test_messages(tmp_path, name, content, message):
    with pytest.raises(UsageError, match=message):
        read(tmp_path, name, content)


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_memory_does_not_grow_with_rows_that_are_not_used(tmp_path, monkeypatch, name):
    monkeypatch.setattr(sampling, "_SHUFFLED", 100)
    frame, peaks = pd.DataFrame({"text": ["word " * 400] * 2000, "label": 1}), []
    for table in (frame, pd.concat([frame] * 4)):
        text = table.to_csv() if "csv" in name else table.to_json(orient="records", lines=True)
        (tmp_path / name).write_text(text)
        tracemalloc.start()
        rows, count = shuffled_rows(file_source(tmp_path / name, Reading()), {}, 10)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (len(rows), count) == (10, len(table))
    assert peaks[1] < 1.2 * peaks[0]


def test_a_subset_is_the_start_of_the_whole_shuffle(tmp_path):
    (tmp_path / "a.txt").write_text("".join(f"{n}\n" for n in range(50)))
    source = file_source(tmp_path / "a.txt", Reading())
    assert list(shuffled_rows(source, {}, 7)[0]) == list(shuffled_rows(source, {}, None)[0][:7])


def test_labels_however_spelt():
    def classes(*labels):
        return find_labels([Row({"y": label}, "") for label in labels], Field("y", ["y"]))

    assert classes("Good", "good ", "bad", "Good") == ["bad", "Good"]
    assert classes("1", "1.0", "0", "01", "1e+00", "#DIV/0!") == ["0", "1"]
    assert classes(-1, 1, -1) == ["-1", "1"]
    assert classes(*[0, 1] * 30, -1, -1) == ["0", "1"]
    with pytest.warns(UserWarning, match="no other row has the label '10'"):
        classes(*"01" * 10, "10")


CELLS = {
    "review-text": "a",
    "#1_string": "b",
    "a.b": "c",
    "x": {"Y": ["d", "e"]},
    "l": [{"t": "f"}],
}


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("{Review-Text} {#1 String} {a.b}", "a b c"),
        ("{x.y[0]}{x.y[-1]}{x.y.1}{l[0].t}{l.t[0]}", "deeff"),
        ('{"review": "{a.b}"} \\frac{1+x}{x.y[0]}', '{"review": "c"} \\frac{1+x}d'),
    ],
)
def test_templates(template, text):
    assert Template(template, CELLS, exact=False).fill(CELLS) == text


def test_braces_in_the_data_stay_text():
    cells = {"text": "{label} {0} \\1", "label": "x"}
    assert Template("{text} {label}", cells, exact=False).fill(cells) == "{label} {0} \\1 x"
