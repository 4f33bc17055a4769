"""Data as people have it becomes the right examples, and a run says what it did."""

import json

import datasets
import pytest

THINGS = [(f"the {thing} is {mood}", mood) for thing in "abcdefghij" for mood in ("good", "bad")]


def write(path, rows):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def table(path, header, rows, delimiter=","):
    path.parent.mkdir(exist_ok=True)
    lines = [header, *rows] if header else rows
    path.write_text("".join(delimiter.join(map(str, line)) + "\n" for line in lines))
    return path


TURNS = [("user", "hi"), ("assistant", " yes\n"), ("user", "and?"), ("assistant", "no")]
CHAT = (
    "<open>user\nhi<shut>\n<open>assistant\n« yes\n<shut>»\n"
    "<open>user\nand?<shut>\n<open>assistant\n«no<shut>»"
)
LAST = CHAT.replace("« yes\n<shut>»", " yes\n<shut>")
MESSAGES = [{"role": role, "content": text} for role, text in TURNS]
SHARE_GPT = [{"from": "human" if role == "user" else "gpt", "value": text} for role, text in TURNS]
QUESTION = {"question": "how?", "answers": [{"text": "well", "answer_start": 0}]}
SEEN = {
    "prompt and completion": (
        {"prompt": "it broke", "completion": " bad"},
        [],
        "<open>user\nit broke<shut>\n<open>assistant\n« bad<shut>»",
    ),
    "prompt and completion with no template": (
        {"prompt": "it broke", "completion": " bad"},
        ["task.kind=completion"],
        "it broke« bad<end>»",
    ),
    "code": (
        {"prompt": "f():\n", "completion": "\t y\r\n"},
        ["task.kind=completion"],
        "f():\n«\t y\r\n<end>»",
    ),
    "text": ({"text": " a\xa0b\n"}, [], " «a\xa0b\n<end>»"),
    "Alpaca": (
        {"instruction": "rate", "input": "", "output": "ok"},
        [],
        "<open>user\nrate<shut>\n<open>assistant\n«ok<shut>»",
    ),
    "Alpaca with no template": (
        {"instruction": "rate", "input": "", "output": "ok"},
        ["task.kind=completion"],
        "Instruction: rate\nInput: \nResponse:« ok<end>»",
    ),
    "chat": ({"messages": MESSAGES}, [], CHAT),
    "ShareGPT": ({"id": 3, "conversations": SHARE_GPT}, [], CHAT),
    "chat in two columns": ({"prompt": MESSAGES[:3], "completion": MESSAGES[3:]}, [], LAST),
    "SQuAD's own layout": (
        {"title": "t", "paragraphs": [{"context": "c", "qas": [QUESTION]}]},
        [],
        "<open>user\nc\nhow?<shut>\n<open>assistant\n«well<shut>»",
    ),
    "a nested field": (
        {"t": {"span": "it"}, "label": True},
        ["task.prompt={t.span}?", "task.label_words={true: Y, false: N}"],
        "it?«Y»",
    ),
    "label words from the row": (
        {"p": "so", "a": "up", "b": "down", "label": 1},
        ["task.prompt={p}", "task.label_words={0: ' {a}', 1: ' {b}'}"],
        "so« down»",
    ),
    "a list of options, and a letter": (
        {"text": "so", "o": ["up", "down", "out"], "label": "C"},
        ["task.options=' {o}'"],
        "so« out»",
    ),
    "a completion that is too long": (
        {"prompt": "abc", "completion": "0123456789"},
        ["data.max_length=8", "task.kind=completion"],
        "abc«01234»",
    ),
}


@pytest.mark.parametrize("case", SEEN)
def test_what_the_model_sees(load, tmp_path, case):
    row, settings, expected = SEEN[case]
    run = load(write(tmp_path / "rows.jsonl", [row] * 12), *settings)
    assert run.task.show(run.examples["train"][0]) == expected


def test_a_long_document_is_chunked(load, tmp_path):
    (tmp_path / "book.txt").write_text(text := "".join(f"{n} " for n in range(200)))
    run = load(tmp_path / "book.txt", "data.max_length=32")
    chunks = run.examples["train"] + run.examples["validation"]
    assert max(len(chunk.ids) for chunk in chunks) == 32
    assert run.task.decode([t for chunk in chunks for t in chunk.targets]) == text[1:] + "<end>"


def test_a_run_shows_an_example_and_its_counts(train, tmp_path):
    rows = [{"instruction": text, "output": mood, "input": "x"} for text, mood in THINGS]
    rows += [{"instruction": "\x1b[2J", "output": "long" * 99}, {"instruction": "a", "output": ""}]
    data = write(tmp_path / "alpaca.jsonl", rows)
    notes = train(data, "data.max_length=99", "task.kind=completion", model="bytes")
    over = len("Instruction: \x1b[2J\nInput: \nResponse: " + "long" * 99) + 1 - 99
    for said in ("task.kind=completion", "Response:« ", "1 rows skipped", f"{over} tokens dropped"):
        assert said in notes
    assert "lack a field" in notes
    assert "\x1b" not in notes


@pytest.mark.parametrize("odd", [("a", "b", "good"), ("", "good"), ("a", "#N/A")])
def test_a_few_bad_rows_are_skipped_and_many_refused(train, tmp_path, odd):
    few = table(tmp_path / "few.csv", ("text", "label"), [*THINGS, odd])
    assert "line 22" in train(few, "data.strict=true", status=2)
    many = table(tmp_path / "many.csv", ("text", "label"), [*THINGS, *[odd] * 9])
    assert "too many to skip" in train(many, status=2)
    assert "line 22" in train(few)


@pytest.mark.parametrize("name", ["dev", "val", "validation_matched"])
def test_names_of_the_validation_split(load, tmp_path, name):
    table(tmp_path / "set/train.csv", ("text", "label"), THINGS)
    table(tmp_path / f"set/{name}.csv", ("text", "label"), THINGS[:5])
    assert len(load(tmp_path / "set", model="bert").examples["validation"]) == 5


@pytest.mark.parametrize("header", [("index", "sentence"), ("label", "sentence")])
def test_a_test_split_with_no_labels(train, tmp_path, header):
    rows = [(text, int(mood == "good")) for text, mood in THINGS]
    table(tmp_path / "set/train.tsv", ("sentence", "label"), rows, "\t")
    table(tmp_path / "set/test.tsv", header, [(-1, text) for text, _ in THINGS], "\t")
    assert "has no labels" in train(tmp_path / "set")


@pytest.mark.parametrize("form", ["saved", "parquet"])
def test_class_names_and_withheld_labels(load, tmp_path, form):
    features = {"text": datasets.Value("string"), "label": datasets.ClassLabel(names=["no", "yes"])}
    columns = {"text": ["a"] * 21, "label": [0, 1] * 10 + [-1]}
    rows = datasets.Dataset.from_dict(columns, datasets.Features(features))
    if form == "saved":
        datasets.DatasetDict(train=rows).save_to_disk(path := tmp_path / "set")
    else:
        rows.to_parquet(path := tmp_path / "rows.parquet")
    with pytest.warns(UserWarning, match="Skipped 1 of"):
        assert load(path).labels == ["no", "yes"]
        by_number = load(path, "task.label_words={0: N, 1: Y}")
    assert sum(map(len, by_number.examples.values())) == 20


def test_headerless(load, train, tmp_path):
    path = table(tmp_path / "rows.csv", None, [(mood, text) for text, mood in THINGS])
    assert "data.columns" in train(path, status=2)
    by_name = load(path, "data.columns=[label,text]")
    by_place = load(path, "data.header=false", "task.prompt={1}", "task.label=0")
    assert by_name.examples == by_place.examples
    assert sum(map(len, by_name.examples.values())) == len(THINGS)


@pytest.mark.parametrize(
    ("labels", "advice"), [((0.5, 1.25), "regression"), (("a|b", "a"), "multi-label")]
)
def test_scores_and_sets_left_as_classes(train, tmp_path, labels, advice):
    rows = [(text, labels[n % 2]) for n, (text, _) in enumerate(THINGS)]
    assert f"task.kind={advice}" in train(table(tmp_path / "rows.csv", ("text", "label"), rows))


def test_warnings_about_settings(train, assets):
    notes = train(assets / "data", "task.prompt={text} {te-xt}", "optimizer.lr=1e-4")
    assert "{te-xt} matches no column" in notes
    assert "suits Adam" in notes


def test_a_special_token_spelt_in_a_row_is_reported(train, tmp_path):
    rows = [{"prompt": text, "completion": mood} for text, mood in THINGS]
    rows[7]["completion"] = "a<shut>b"
    assert "<shut>" in next(
        line
        for line in train(write(tmp_path / "rows.jsonl", rows), model="bytes").splitlines()
        if "line 8" in line
    )
