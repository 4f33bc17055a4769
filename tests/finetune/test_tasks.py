"""Each kind of task learns from a first run with no config, and predicts."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.finetune.conftest import FILLERS, MOODS
from tests.finetune.test_data import write
from torch_subucb._finetune.cli import main
from torch_subucb._finetune.config import HINTS, load_config
from torch_subucb._finetune.runs.run import Run
from torch_subucb._finetune.tasks.metrics import answer_scores

ROOT = Path(__file__).parents[2]
MOOD_ROWS = [
    (f"{filler} {word}", mood) for filler in FILLERS for mood in MOODS for word in MOODS[mood]
]


def chat(text, mood):
    turns = [("user", text), ("assistant", "ok")]
    return {"messages": [{"role": role, "content": content} for role, content in turns]}


def choice(text, mood):
    options = list(MOODS)[:: 1 if len(text) % 2 else -1]
    return {"text": text, "choices": options, "label": options.index(mood)}


def scored(text, mood):
    return {"sentence1": "film", "sentence2": text, "score": 1 + 3.5 * (mood == "positive")}


def tagged(text, mood):
    return {"text": text, "labels": [mood, *["short"] * text.startswith("a ")]}


def answered(text, mood):
    return {"prompt": text, "completion": f" {mood}"}


ALL, OPTIONS = "model.adapter=none", "task.options=' {choices}'"
KINDS = {
    "chat": ("bytes", chat, [ALL, "task.score_answers=true"], "exact_match"),
    "choice": ("llama", choice, [OPTIONS], "accuracy"),
    "choice, by an encoder": ("bert", choice, [OPTIONS], None),
    "regression on pairs": ("bert", scored, [], "pearson"),
    "multi-label": ("bert", tagged, ["model.targets=all-linear"], "f1"),
    "answers": ("llama", answered, [ALL, "task.score_answers=true"], "f1"),
}
PREDICTED = {
    "chat": ("completion", "ok"),
    "choice": ("option", "positive"),
    "regression on pairs": ("score", pytest.approx(4.5, abs=1)),
    "multi-label": ("labels", ["positive"]),
    "answers": ("completion", "positive"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_learns_and_predicts_from_any_folder(kind, assets, command, tmp_path, monkeypatch):
    model, make, settings, metric = KINDS[kind]
    data = write(tmp_path / "rows.jsonl", [make(*row) for row in MOOD_ROWS])
    monkeypatch.chdir(assets)
    names = [f"model.name={model}", f"data.name={data}", f"data.validation={data}"]
    budget = ["train.steps=30", "train.evaluations=1", "task.max_new_tokens=4"]
    command("finetune", *names, f"output={tmp_path / 'out'}", *budget, *settings)
    before, after = json.loads((tmp_path / "out/metrics.json").read_text())["validation"]
    assert after["loss"] < before["loss"]
    assert metric is None or after[metric] > 0.8

    monkeypatch.chdir(tmp_path)
    write(tmp_path / "new.jsonl", [{"My ID": 7, **make("film great", "positive")}])
    found = json.loads(command("predict", "out", "--file", "new.jsonl"))
    assert found["My ID"] == 7
    name, value = PREDICTED.get(kind, ("input_label", 0))
    assert found[name] == value


def test_an_earlier_run_s_objective_is_still_differenced(assets, tmp_path):
    data = write(tmp_path / "rows.jsonl", [answered(*row) for row in MOOD_ROWS])
    settings = [f"model.name={assets / 'llama'}", f"data.name={data}", "task.objective=f1"]
    run = Run(
        load_config(None, [*settings, "task.max_new_tokens=2", "optimizer.directions=2", "rules=2"])
    )
    batches = run._batches[0]
    assert run.optimizer.defaults["oracle"] == "finite-difference"
    assert 1 - run.task.measure(batches)["f1"] == pytest.approx(run._step(batches))


def test_answer_scores():
    assert answer_scores("The Eiffel tower!", ["eiffel tower", "Paris"]) == (1, 1)
    assert answer_scores("in old Paris", ["London", "Paris"]) == (0, 0.5)
    assert answer_scores("", ["Paris"]) == (0, 0)


def test_epochs_and_the_best_checkpoint(config, command, assets, tmp_path):
    rows = map(json.loads, (assets / "data/train.jsonl").read_text().splitlines())
    other = {"positive": "negative", "negative": "positive"}
    opposed = write(tmp_path / "no.jsonl", [row | {"label": other[row["label"]]} for row in rows])
    budget = ["train.steps=null", "train.epochs=2", "train.evaluations=3"]
    command("finetune", config, *budget, f"data.validation={opposed}", f"data.test={opposed}")
    found = json.loads((tmp_path / "out/metrics.json").read_text())
    assert [point["step"] for point in found["validation"]] == [0, 4, 8, 12]
    best = min(found["validation"], key=lambda point: point["loss"])
    assert found["kept_step"] == best["step"] < 12
    assert found["test"]["loss"] == pytest.approx(best["loss"])


def test_a_run_with_no_budget_stops_when_validation_does_not_improve(config, command, assets):
    unrelated = [{"text": "film", "label": mood} for mood in MOODS]
    validation = write(config.parent / "validation.jsonl", unrelated)
    printed = command("finetune", config, "train.steps=null", f"data.validation={validation}")
    assert "stopped, since the last 3 validations had not improved" in printed
    found = json.loads((config.parent / "out/metrics.json").read_text())
    assert found["kept_step"] < found["spent"]["steps"] <= 200


def test_a_generating_run_ends_with_answers_and_predict_marks_a_cut(assets, command, tmp_path):
    data = write(tmp_path / "rows.jsonl", [chat(*row) for row in MOOD_ROWS])
    names = [f"model.name={assets / 'bytes'}", f"data.name={data}", f"output={tmp_path / 'out'}"]
    printed = command("finetune", *names, ALL, "train.steps=30")
    assert "validation token accuracy" in printed
    assert "0.0% -> 100.0%\n  answer     'ok'\n  reference  'ok'" in printed
    for limit, answer in ((1, "o"), (9, "ok")):
        found = json.loads(command("predict", tmp_path / "out", "a", "--max-new-tokens", limit))
        assert (found["completion"], found.get("cut_short", False)) == (answer, limit == 1)


def test_the_default_targets_are_all_linear_layers(assets, config):
    run = Run(load_config(config, [f"model.name={assets / 'llama'}", "task.kind=text"]))
    assert len(run.config.model.targets) == 7


TEXT, ASKED = "Ann met Bob.", "Who met Bob?"
SPANS = [{"start": 0, "end": 2, "text": "Ann"}, {"start": 8, "end": 10, "text": "Bob"}]
MEZO = {
    "sst2": {"sentence": TEXT, "label": "positive"},
    "rte": {"premise": TEXT, "hypothesis": TEXT, "label": "entailment"},
    "cb": {"premise": TEXT, "hypothesis": TEXT, "label": "neutral"},
    "boolq": {"passage": TEXT, "question": ASKED, "label": False},
    "wsc": {"text": TEXT, "target": {"span1_text": "Ann", "span2_text": "she"}, "label": True},
    "wic": {"word": "met", "sentence1": TEXT, "sentence2": ASKED, "label": True},
    "multirc": {
        "passage": {
            "text": TEXT,
            "questions": [{"question": ASKED, "answers": [{"text": "Ann", "label": 1}]}],
        }
    },
    "copa": {"premise": TEXT, "question": "cause", "choice1": "a", "choice2": "bc", "label": 1},
    "record": {
        "passage": {"text": TEXT, "entities": SPANS},
        "qas": [{"query": "@placeholder came.", "answers": SPANS[1:]}],
    },
    "squad": {"context": TEXT, "question": ASKED, "answers": {"text": ["Ann"]}},
    "drop": {
        "passage": TEXT,
        "qa_pairs": [{"question": ASKED, "answer": {"number": "2", "spans": []}}],
    },
}
ANSWERS = dict(zip(MEZO, " g| Y| o| N| Y| Y| Y| bc| Bob| Ann<end>| 2<end>".split("|"), strict=True))


@pytest.mark.parametrize("name", MEZO)
def test_mezo_s_tasks(name, assets, tmp_path):
    data = write(tmp_path / "rows.jsonl", [MEZO[name]] * 4)
    settings = [f"model.name={assets / 'bytes'}", f"data.name={data}", "model.dtype=float32"]
    budget = ["train.steps=2", "task.max_new_tokens=2"]
    run = Run(load_config(ROOT / f"configs/mezo/{name}.yaml", [*settings, *budget]))
    shown = run.task.show(run.examples["train"][0])
    assert "{" not in shown
    assert f"«{ANSWERS[name]}" in shown
    list(run.steps())
    assert run.curve[-1]["loss"] < run.curve[0]["loss"]


def test_help_lists_every_setting_with_its_default(capsys):
    with pytest.raises(SystemExit):
        main(["finetune", "--help"])
    rows = dict(re.findall(r"^  ([a-z_.]+) +(.+)$", capsys.readouterr().out, re.MULTILINE))
    assert {key for key in HINTS if "." in key} <= rows.keys()
    assert [rows[x] for x in ("model.rank", "data.strict", "data.test")] == ["8", "false", "unset"]
    assert rows["model.adapter"] == "lora (lora, prefix, prompt, none)"


def test_help_imports_nothing_heavy():
    code = "import sys, torch_subucb._finetune.cli; print({'torch', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_check(command):
    printed = command("check", "--device", "cpu", "--tokens", 8)
    assert printed.count(": ok") == 4
    assert "AdamW with checkpointing" in printed
