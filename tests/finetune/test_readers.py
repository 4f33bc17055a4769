"""Files as people save them give the same rows as a clean one, or a message with the line."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torch_subucb._finetune.errors import UsageError
from torch_subucb._finetune.labels import find_labels
from torch_subucb._finetune.readers import LONGEST_TEXT, Row, read_rows
from torch_subucb._finetune.templates import Template

ROWS = [
    {"text": 'a "fine" café', "label": "1"},
    {"text": "NA", "label": "0"},
    {"text": "yes, {text}", "label": "1"},
]
CSV = 'text,label\n"a ""fine"" café",1\nNA,0\n"yes, {text}",1\n'
TSV = 'text\tlabel\na "fine" café\t1\nNA\t0\nyes, {text}\t1\n'
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
SAME = {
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


def read(folder, name, content, encoding=None, columns=("text", "label")):
    (folder / name).write_bytes(content)
    return [row.cells for row in read_rows(folder / name, columns, encoding)]


@pytest.mark.parametrize("name", SAME)
def test_same_rows(tmp_path, name):
    assert read(tmp_path, name, SAME[name]) == ROWS


def test_other_kinds(tmp_path):
    assert read(tmp_path, "a.csv", CSV.encode("cp1252"), "cp1252") == ROWS
    assert read(tmp_path, "a.txt", b"one\r\n\r\ntwo", columns=["text"]) == [
        {"text": "one"},
        {"text": "two"},
    ]
    assert read(tmp_path, "a.tsv", b'text\tlabel\n"open\t1\nshut"\t0\n')[0]["text"] == '"open'
    pq.write_table(pa.Table.from_pylist(ROWS), tmp_path / "a.parquet")
    assert [row.cells for row in read_rows(tmp_path / "a.parquet", ["text", "label"])] == ROWS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", CSV.encode("cp1252"), "line 2: byte 0xe9.*data.encoding"),
        ("a.csv", b"text,label\na,1\nb,c,1\n", "line 3: 3 cells"),
        ("a.csv", b'text,label\na,1\n"b,1\n', "line 3.*quote"),
        ("a.csv", b"sentence,label\na,1\n", "names the columns"),
        ("a.csv", b"text,label\n", "no examples"),
        ("a.jsonl", LINES.encode() + b"{oops", "line 4: not JSON"),
        ("a.jsonl", b'{"text": ["a"], "label": 1}', "line 1: `text` must be text"),
        ("a.json", b"[" * 10**5, "too deep"),
        ("a.json", json.dumps({"text": "x" * (LONGEST_TEXT + 1), "label": 1}).encode(), "Split it"),
        ("a.parquet", b"text", "not a readable Parquet"),
        ("a.xlsx", b"", "must end in"),
    ],
    ids=range(11),
)
def test_messages(tmp_path, name, content, message):
    with pytest.raises(UsageError, match=message):
        read(tmp_path, name, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(UsageError, match="over the limit"):
        read_rows(tmp_path / "a.csv", ["text"])


def test_labels_however_spelt():
    def classes(*labels):
        return find_labels([Row({"label": label}, "") for label in labels], "label")

    assert classes("Good", "good ", "bad", "Good") == ["bad", "Good"]
    assert classes("1", "1.0", "0", "01", "1e+00") == ["0", "1"]
    with pytest.raises(UsageError, match="#DIV/0!, which is not a label"):
        classes("0", "1", "#DIV/0!")
    with pytest.warns(UserWarning, match="no other row has the label '10'"):
        classes(*"01" * 10, "10")


def test_braces_stay_text():
    template = Template('{"review": "{Text}"} {label}')
    assert (
        template.fill({"text": "{label} {0} \\1", "label": "x"})
        == '{"review": "{label} {0} \\1"} x'
    )
