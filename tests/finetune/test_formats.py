"""Conversations and files as other tools write them. Nothing is lost or trained on by mistake."""

import json

import datasets
import numpy as np
import pandas as pd
import pytest
import transformers as hf
import trl

from tests.finetune.test_data import THINGS, table, write
from torch_subucb._finetune.data.literals import number, structured
from torch_subucb._finetune.errors import UsageError
from torch_subucb._finetune.runs import examples


def turn(role, text, **more):
    return {"role": role, "content": text, **more}


def rendered(*turns):
    return "\n".join(f"<open>{text}" for text in turns)


Q, A, B = turn("user", "q"), turn("assistant", "a"), turn("assistant", "b")
ASKED, SAID, TRAINED = "user\nq<shut>", "assistant\na<shut>", "assistant\n«b<shut>»"
LAST, BOTH = (rendered(ASKED, x, ASKED, TRAINED) for x in (SAID, "assistant\n«a<shut>»"))
TOOL = {"name": "f", "description": "d", "parameters": {}}
CALL = {"name": "f", "arguments": {"x": 1}}
WRAPPED = {"type": "function", "function": TOOL}
OPENAI_CALL = {"type": "function", "function": {"name": "f", "arguments": '{"x": 1}'}}
CALLING = rendered(
    f"system\n<tools>\n{json.dumps(WRAPPED)}\n</tools><shut>",
    ASKED,
    f"assistant\n«<tool_call>{json.dumps(CALL)}</tool_call><shut>»",
    "user\n<tool_response>3</tool_response><shut>",
    TRAINED,
)
SHARED = [("human", "q"), ("function_call", json.dumps(CALL)), ("observation", "3"), ("gpt", "b")]
DETAIL = [{"begin_offset": 0, "end_offset": 1, "train": False}]
SEEN = {
    "OpenAI's weight": ({"messages": [Q, A | {"weight": 0}, Q, B | {"weight": 1}]}, LAST),
    "axolotl's flag": ({"messages": [Q, A | {"train": False}, Q, B]}, LAST),
    "axolotl's offsets": (
        {"messages": [Q, turn("assistant", "aab", train_detail=DETAIL)]},
        rendered(ASKED, "assistant\naa«b<shut>»"),
    ),
    "typed parts": (
        {"messages": [Q, turn("assistant", [{"type": "text", "value": "b"}], loss_weight=1.0)]},
        rendered(ASKED, TRAINED),
    ),
    "turns in a prompt": ({"prompt": [Q, A, Q], "completion": [B]}, LAST),
    "a history": ({"instruction": "q", "input": "", "output": "b", "history": [["q", "a"]]}, BOTH),
    "a system prompt": (
        {"system_prompt": "s", "question": "q", "response": "b"},
        rendered("system\ns<shut>", ASKED, TRAINED),
    ),
    "a context": (
        {"context": "c", "question": "q", "answer": "b"},
        rendered("user\nc\nq<shut>", TRAINED),
    ),
    "OpenAI's tools": (
        {
            "messages": [
                Q,
                turn("assistant", None, tool_calls=[OPENAI_CALL]),
                turn("tool", "3"),
                B,
            ],
            "tools": [WRAPPED],
        },
        CALLING,
    ),
    "ShareGPT's tools": (
        {
            "conversations": [{"from": x, "value": y} for x, y in SHARED],
            "tools": json.dumps([TOOL]),
        },
        CALLING,
    ),
    "a preference": (
        {"prompt": "q", "chosen": "b", "rejected": "c"},
        "\nrather than\n".join(rendered(ASKED, TRAINED.replace("b", x)) for x in "bc"),
    ),
    "a preference that repeats its prompt": (
        {"chosen": "so it is", "rejected": "so it isn't"},
        "so it« is<end>»\nrather than\nso it« isn't<end>»",
    ),
    "a preference after turns": (
        {"messages": [Q, A, Q], "chosen": B, "rejected": turn("assistant", "c")},
        f"{LAST}\nrather than\n{LAST.replace('«b', '«c')}",
    ),
    "a preference of whole conversations": (
        {"prompt": "q", "chosen": [Q, A, Q, B], "rejected": [Q, A, Q, turn("assistant", "c")]},
        f"{LAST}\nrather than\n{LAST.replace('«b', '«c')}",
    ),
}


@pytest.mark.parametrize("form", ["jsonl", "csv"])
@pytest.mark.parametrize("case", SEEN)
def test_what_is_trained_on(load, tmp_path, case, form):
    row, expected = SEEN[case]
    if form == "csv":
        pd.DataFrame([row] * 12).to_csv(path := tmp_path / "rows.csv", index=False)
    else:
        path = write(tmp_path / "rows.jsonl", [row] * 12)
    run = load(path)
    assert run.task.show(run.examples["train"][0]) == expected


def gemini(role, *parts):
    return {"role": role, "parts": [{"text": x} if isinstance(x, str) else x for x in parts]}


NESTED = {
    "a list of turns": ([Q, A, Q, B], BOTH),
    "inputs and outputs": (
        {
            "conversation": [
                {"system": "s", "input": "q", "output": "a"},
                {"input": "q", "output": "b"},
            ]
        },
        rendered("system\ns<shut>") + f"\n{BOTH}",
    ),
    "Gemini's": (
        {
            "systemInstruction": gemini(None, "s"),
            "contents": [gemini("user", "q"), gemini("model", "b")],
        },
        rendered("system\ns<shut>", ASKED, TRAINED),
    ),
    "Gemini's tools": (
        {
            "contents": [
                gemini("user", "q"),
                gemini("model", {"functionCall": {"name": "f", "args": {"x": 1}}}),
                gemini("user", {"functionResponse": {"name": "f", "response": 3}}),
                gemini("model", "b"),
            ],
            "tools": [{"functionDeclarations": [TOOL]}],
        },
        CALLING,
    ),
    "OpenAI's preference": (
        {
            "input": {"messages": [Q, A, Q], "tools": []},
            "preferred_output": [B],
            "non_preferred_output": [turn("assistant", "c")],
        },
        SEEN["a preference after turns"][1],
    ),
}


@pytest.mark.parametrize("form", ["lines", "array"])
@pytest.mark.parametrize("case", NESTED)
def test_layouts_that_nest_their_turns(load, tmp_path, case, form):
    row, expected = NESTED[case]
    path = write(tmp_path / "rows.json", [row] * 12 if form == "lines" else [[row] * 12])
    assert everything(load(path)) == [expected] * 12


@pytest.mark.parametrize("form", ["saved", "parquet"])
def test_the_json_feature_of_datasets(load, tmp_path, form):
    rows = [SEEN["OpenAI's tools"][0], {"messages": [Q, B | {"weight": 1}], "tools": []}] * 6
    data = datasets.Dataset.from_list(rows, on_mixed_types="use_json")
    assert "Json" in repr(data.features)
    path = tmp_path / f"rows.{form}"
    (data.save_to_disk if form == "saved" else data.to_parquet)(path)
    assert everything(load(path)) == everything(load(write(tmp_path / "rows.jsonl", rows)))


@pytest.mark.parametrize("prompt", ["x" * 200 + "?", [turn("user", "x" * 200 + "?")]])
def test_both_answers_of_a_long_preference_keep_the_same_prompt(load, tmp_path, prompt):
    row = {"prompt": prompt, "chosen": "a longer one", "rejected": "no"}
    run = load(write(tmp_path / "rows.jsonl", [row] * 12), "data.max_length=64")
    chosen, rejected = map(run.task._writers[0].show, run.examples["train"][0].parts)
    assert chosen.partition("«a longer one")[0] == rejected.partition("«no")[0]


def test_a_fractional_weight_scales_the_loss(load, tmp_path):
    def loss(weight):
        run = load(write(tmp_path / "rows.jsonl", [{"messages": [Q, A | {"weight": weight}]}] * 12))
        return run.evaluate("validation")["loss"]

    assert loss(0.25) == pytest.approx(loss(1) / 4)


@pytest.mark.parametrize(
    "row",
    [
        {"prompt": "it is", "completion": " so"},
        {"prompt": [turn("system", "s"), Q, A, Q], "completion": [B]},
        {"prompt": "it is", "chosen": " so", "rejected": " not"},
        {"chosen": [Q, A, Q, B], "rejected": [Q, A, Q, A]},
    ],
)
def test_the_trained_tokens_are_trl_s(load, assets, tmp_path, row):
    """TRL also trains on the line end that follows the token which closes the last turn."""
    plain = ["task.prompt={prompt}"] if row.get("prompt") == "it is" else []  # TRL has no template
    run, prefers = load(write(tmp_path / "rows.jsonl", [row] * 12), *plain), "chosen" in row
    kind, config = (trl.DPOTrainer, trl.DPOConfig) if prefers else (trl.SFTTrainer, trl.SFTConfig)
    theirs = kind(
        str(assets / "bytes"),
        args=config(str(tmp_path), use_cpu=True, report_to=[]),
        train_dataset=datasets.Dataset.from_list([row]),
        processing_class=hf.AutoTokenizer.from_pretrained(assets / "bytes"),
    ).train_dataset[0]
    if prefers:
        pairs = [(theirs["prompt_ids"], theirs[f"{name}_ids"]) for name in ("chosen", "rejected")]
    else:
        count = theirs["labels"].count(-100)
        pairs = [(theirs["input_ids"][:count], theirs["labels"][count:])]
    first = run.examples["train"][0]
    for example, (prompt, answer) in zip(first.parts or [first], pairs, strict=True):
        answer = answer[:-1] if run.task.decode(answer[-1:]) == "\n" else answer
        assert (example.ids, example.targets) == (prompt + answer, answer)


@pytest.mark.parametrize(
    ("row", "named"),
    [
        (
            {"id": 7, "messages": [Q | {"name": "Ann"}, A | {"weight": 1}]},
            "id, messages[user].name",
        ),
        ({"prompt": "q", "completion": "a", "meta": {"a": 1, "b": "c"}}, "meta"),
        (
            {"context": "c", "question": "q", "answers": {"text": ["c"], "answer_start": [0]}},
            "answers.answer_start",
        ),
    ],
)
def test_what_is_not_used_is_named(load, tmp_path, capsys, row, named):
    load(write(tmp_path / "rows.jsonl", [row] * 12)).announce()
    assert f"Not used: {named}.\n" in capsys.readouterr().err


def test_a_column_that_first_comes_late_is_named(load, tmp_path, capsys):
    rows = [{"text": text, "label": mood} for text, mood in THINGS * 15]
    load(write(tmp_path / "rows.jsonl", [*rows, rows[0] | {"late": 1}])).announce()
    assert "Not used: late.\n" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("row", "model", "said"),
    [
        ({"messages": [turn("user", [{"type": "image_url"}]), A]}, "bytes", "Only text"),
        ({"messages": [Q, A], "images": ["a.png"]}, "bytes", "Only text"),
        ({"contents": [gemini("user", {"fileData": {"fileUri": "a"}})]}, "bytes", "Only text"),
        ({"dialog": [{"by": "me", "words": "q"}]}, "bytes", "docs/data.md#layouts"),
        ({"prompt": "q", "completion": "a", "label": True}, "bytes", "KTOTrainer"),
        ({"translation": {"en": "a", "de": "b"}}, "t5", "task.prompt='{translation.en}'"),
        ({"prompt": "q", "completion": "a"}, "bert", "is an encoder, and cannot write"),
        ({"messages": [Q, A]}, "t5", "is an encoder-decoder"),
    ],
)
def test_a_refusal_is_true(load, tmp_path, row, model, said):
    with pytest.raises(UsageError) as error:
        load(write(tmp_path / "rows.jsonl", [row] * 12), model=model)
    assert said in str(error.value)


def lines(path, texts):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{text}\n" for text in texts))
    return path


def fasttext(folder):
    return lines(folder / "rows.train", (f"__label__{mood} {text}" for text, mood in THINGS))


def class_folders(folder):
    for number_, (text, mood) in enumerate(THINGS):
        lines(folder / "train" / mood / f"{number_}.txt", [text])
    lines(folder / "train/unsup/0.txt", ["no label"])
    return folder


def two_files(folder):
    lines(folder / "train_text.txt", (text for text, _ in THINGS))
    lines(folder / "train_labels.txt", (int(mood == "good") for _, mood in THINGS))
    lines(folder / "mapping.txt", ["0\tbad", "1\tgood"])
    return folder


def title_and_total(folder):
    rows = [("Ratings", "", ""), ("", "", ""), ("text", "label", "n")]
    return table(
        folder / "rows.tsv", None, [*rows, *((*x, 1) for x in THINGS), ("Total", "", 20)], "\t"
    )


def single_quotes(folder):
    return table(folder / "rows.csv", ("text", "label"), [(f"'{a}'", b) for a, b in THINGS], ";")


def everything(run):
    return sorted(run.task.show(x) for part in run.examples.values() for x in part)


@pytest.mark.parametrize(
    "make", [fasttext, class_folders, two_files, title_and_total, single_quotes]
)
def test_the_same_examples_as_a_clean_file(load, tmp_path, make):
    clean = load(table(tmp_path / "clean.csv", ("text", "label"), THINGS))
    run = load(make(tmp_path / "set"))
    assert everything(run) == everything(clean)
    assert sum(run.encoded.counts()["skipped_rows"].values()) == (make is title_and_total)


def test_texts_and_labels_of_unlike_lengths(load, tmp_path):
    lines(two_files(tmp_path) / "train_labels.txt", [0, 1])
    with pytest.raises(UsageError, match="only one of them has a line 3"):
        load(tmp_path)


@pytest.mark.parametrize("form", ["conll", "txt", "lists", "arrays"])
def test_tags(load, tmp_path, form):
    words, tags = ["the", "film", "it's"], ["O", "B-X", "I-X"]
    if form in ("conll", "txt"):
        sentence = [*(f"{word} NN {tag}" for word, tag in zip(words, tags, strict=True)), ""]
        path = lines(tmp_path / f"rows.{form}", ["-DOCSTART- -X- O", "", *sentence * 12])
    else:
        kind = list if form == "lists" else np.array
        frame = pd.DataFrame([{"tokens": kind(words), "ner_tags": kind(tags)}] * 12)
        frame.to_csv(path := tmp_path / "rows.csv")
    assert everything(load(path, model="bert")) == ["the«O» film«B-X» <unk>«I-X» <unk> <unk>"] * 12
    short = load(path, "data.max_length=3", model="bert")
    assert sum(len(x.targets) for part in short.examples.values() for x in part) == 36


def test_lists_in_cells():
    assert structured("[1 2\n 3]") == [1, 2, 3]
    assert structured("{'a': array(['x, y', 'z'], dtype=object)}") == {"a": ["x, y", "z"]}
    assert structured("[np.int64(1), None]") == [1, None]
    assert structured("[deleted]") == "[deleted]"


def test_decimal_commas(load, tmp_path):
    for text, value in {"0,5": 0.5, "-1.234,5": -1234.5, "1,234.5": 1234.5, "0,125": 0.125}.items():
        assert number(text, None, "") == value
    path = table(tmp_path / "rows.csv", ("Text", "Score"), [("film", "1,250")] * 12, ";")
    with pytest.raises(UsageError, match=r"could be 1\.25 or 1250\. Set data\.decimal"):
        load(path, model="bert")
    assert load(path, "data.decimal=comma", model="bert").examples["train"][0].targets == [1.25]


@pytest.fixture
def large(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "AT_ONCE", 0)
    monkeypatch.setattr(examples, "SHARD", 1500)
    rows = [(f"{number_}", "ab"[number_ % 2]) for number_ in range(200)]
    return table(tmp_path / "rows.csv", ("text", "label"), [*rows, ("", "a")])


def test_a_large_file_is_tokenised_as_needed_and_an_epoch_has_each_row_once(load, large):
    run = load(large, "train.batch_size=8")
    assert len(run.examples["train"]) < 60
    seen, step = [], 0
    while step < run._batches.per_epoch:
        seen += [tuple(x.ids) for x in run._batches[step][0]]
        step += 1
    assert len(set(seen)) == len(seen) == 200 - len(run.examples["validation"])
    assert load(large, "train.batch_size=8")._batches[step + 9] == run._batches[step + 9]
    assert sum(run.encoded.counts()["skipped_rows"].values()) == 1


def test_a_large_file_s_bad_rows_and_changes_are_found(train, large):
    assert "line 202" in train(large, "data.strict=true", status=2)
    assert "line 202" in train(large, "train.steps=14")
    large.write_text(large.read_text().replace("199,", "991,"))
    assert "other training data" in train(large, "--resume", status=2)
