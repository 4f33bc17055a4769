"""However a file or a setting is mangled, the parsers give a result or a `UsageError`."""

import random
from contextlib import suppress

import pytest

from tests.finetune.test_readers import SAME
from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.data.readers import file_source
from torch_subucb._finetune.data.records import Reading
from torch_subucb._finetune.data.sampling import Skips, rows_of
from torch_subucb._finetune.data.templates import Template
from torch_subucb._finetune.errors import BadRow, UsageError

PIECES = [
    *(bytes([byte]) for byte in b"\"',;\t\r\n{}[]:\\&*!|-.# \0\xff\xe9"),
    *b"&a *a !!int !!float !!binary !!set <<: null 1e999 \\ud800 paragraphs 0x_ ?".split(),
]
CONFIG = b"""model: &m {name: a, targets: [b, c], rank: 4}
data: {name: d, rename: {e: f}, columns: [g]}
task: {prompt: "{h.i[0]}", label_words: {0: j}}
optimizer: {lr: 1e-3, k: *m}
"""


def mangled(content, seed, count):
    stream = random.Random(seed)
    for _ in range(count):
        new = bytearray(content)
        for _ in range(stream.randint(1, 4)):
            place = stream.randrange(len(new) + 1)
            new[place : place + stream.choice([0, 0, 1, 5])] = stream.choice([b"", *PIECES])
        yield bytes(new)


@pytest.mark.parametrize("name", [n for n in SAME if not n.endswith((".xlsx", ".parquet"))])
def test_files(tmp_path, name):
    template = Template("{text} {label}", ["text", "label"], exact=True)
    for content in mangled(SAME[name], name, 100):
        (tmp_path / name).write_bytes(content)
        with suppress(UsageError):
            source = file_source(tmp_path / name, Reading(["text", "label"], line_column=None))
            for text in Skips().each(rows_of(source, {}), lambda row: template.fill(row.cells)):
                assert text.encode()


def test_configs(tmp_path):
    loaded = 0
    for content in mangled(CONFIG, 0, 600):
        (tmp_path / "a.yaml").write_bytes(content)
        with suppress(UsageError):
            loaded += bool(load_config(tmp_path / "a.yaml").model.name)
    assert 0 < loaded < 600


def test_templates():
    cells, filled = {"a": {"b": ["c", {"d": "e"}]}, "f.g": 1}, set()
    for content in mangled(b"{a.b[0]} {a.b[-1].d} {f.g}", 0, 2000):
        with suppress(BadRow):
            filled.add(Template(content.decode("latin-1"), cells, exact=False).fill(cells))
    assert "c e 1" in filled


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 9000, "nested over"),
        (LAUGHS, "aliases written out"),
        ("a: &a [*a]", "nested over"),
    ],
    ids=range(3),
)
def test_configs_have_limits(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(UsageError, match=message):
        load_config(tmp_path / "a.yaml")
