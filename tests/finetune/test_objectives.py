"""A metric or a function of the user's as the objective."""

import json

import pytest

from tests.finetune.test_data import write
from tests.finetune.test_saved import moods, tags
from tests.finetune.test_tasks import MOOD_ROWS, answered, tagged

ALL = "model.adapter=none"
FUNCTIONS = """
def right(completions, label, **columns):
    return [a == b for a, b in zip(completions, label)]

def praise(prompts, completions, **columns):
    return [sum(word in ("good", "fine", "great") for word in x.split()) for x in completions]

from trl.rewards import get_soft_overlong_punishment
brief = get_soft_overlong_punishment(2, 1)

async def sees(prompts, completions):
    open("seen.json", "w").write(__import__("json").dumps([prompts[0], completions[0]]))
    return [None, *range(len(completions) - 1)]

calls = []
def tires(completions, **columns):
    calls.append(1)
    return [1.0 / (len(calls) < 4)] * len(completions)
"""
CASES = {
    "accuracy": ("bert", moods, "accuracy", []),
    "macro F1": ("bert", moods, "f1", []),
    "multi-label F1": ("bert", tagged, "f1", []),
    "entity F1": ("bert", tags, "f1", []),
    "exact match": ("llama", answered, "exact_match", [ALL, "task.max_new_tokens=1"]),
    "accuracy by token": ("llama", answered, "accuracy", [ALL]),
    "a function of classes": ("bert", moods, "mine.py:right", []),
    "a function of text": ("llama", lambda x, _: {"prompt": x}, "mine.py:praise", [ALL]),
}


@pytest.fixture
def run(train, tmp_path, monkeypatch):
    def run(model, make, objective, settings, *more, status=0):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "mine.py").write_text(FUNCTIONS)
        data = write(tmp_path / "rows.jsonl", [make(*row) for row in MOOD_ROWS])
        words = [f"task.objective={objective}", f"data.validation={data}", "task.max_new_tokens=2"]
        return train(data, *words, *settings, *more, model=model, status=status)

    return run


@pytest.mark.parametrize("case", CASES)
def test_the_objective_rises_on_the_fast_path(case, run, tmp_path):
    assert "share each" not in run(*CASES[case], "train.steps=20")
    before, after = json.loads((tmp_path / "out/metrics.json").read_text())["validation"]
    metric = "reward" if ":" in CASES[case][2] else CASES[case][2]
    metric = "token_accuracy" if "by token" in case else metric
    assert after[metric] > before[metric] + 0.15


def test_a_rewarded_run_resumes_from_any_folder_and_predicts(run, command, tmp_path, monkeypatch):
    run(*CASES["a function of text"], "train.steps=4", "output=whole")
    run(*CASES["a function of text"])
    monkeypatch.chdir("..")
    command("finetune", f"output={tmp_path / 'out'}", "train.steps=4", "--resume")
    whole, out = (json.loads((tmp_path / x / "metrics.json").read_text()) for x in ("whole", "out"))
    assert out["train_loss"] == whole["train_loss"]
    assert "completion" in json.loads(command("predict", tmp_path / "out", "film"))


def test_a_reward_that_raises_ends_the_run_with_its_work_saved(run, tmp_path):
    said = run("bert", moods, "mine.py:tires", [], "train.steps=9", status=2)
    assert "raised ZeroDivisionError" in said
    assert [path.name for path in (tmp_path / "out").glob("*.pt")] == ["checkpoint-000000002.pt"]
    assert "has no function `other`" in run("bert", moods, "mine.py:other", ["output=b"], status=2)


@pytest.mark.parametrize("setting", ["optimizer.oracle=finite-difference", "optimizer.name=mezo"])
def test_a_black_box_is_still_differenced(load, assets, setting):
    run = load(assets / "data", "task.objective=accuracy", setting, model="bert")
    batches = run._batches[0]
    assert 1 - run.task.measure(batches)["accuracy"] == pytest.approx(run._step(batches))


def asked(text, _):
    return {"prompt": [{"role": "user", "content": text}]}


@pytest.mark.parametrize("objective", ["trl.rewards:think_format_reward", "mine.py:brief"])
def test_trl_s_own_reward_functions(run, tmp_path, objective):
    run("bytes", asked, objective, [])
    reward = json.loads((tmp_path / "out/metrics.json").read_text())["validation"][0]["reward"]
    assert reward == (-1 if "brief" in objective else 0)


def test_a_conversation_s_completion_is_a_list_of_turns(run, tmp_path):
    run("bytes", asked, "mine.py:sees", [])
    prompt, completion = json.loads((tmp_path / "seen.json").read_text())
    assert prompt[0]["role"] == "user"
    assert completion[0].keys() == {"role", "content"}


def test_resuming_runs_no_code_before_it_has_accepted_the_run(run, command, tmp_path):
    run(*CASES["a function of classes"])
    (tmp_path / "theirs.py").write_text("open('ran', 'w').close()\n" + FUNCTIONS)
    config = tmp_path / "out/config.yaml"
    config.write_text(config.read_text().replace("mine.py", "theirs.py"))
    assert "other task.objective" in command("finetune", "output=out", "--resume", status=2)
    assert not (tmp_path / "ran").exists()
