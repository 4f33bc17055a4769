"""Runs that releases wrote must resume and predict. Never rewrite their folders."""

import json
import shutil
from pathlib import Path

import pytest
from safetensors.torch import load_file

from torch_subucb._finetune.config import load_config

pytest.importorskip("transformers", "5", reason="The first release saved with transformers 5.")
RELEASED = Path(__file__).with_name("released")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "copy"))
    return tmp_path / "copy"


def test_it_resumes_with_its_own_targets(folder, command):
    command("finetune", "run.yaml", "--resume", "train.steps=8", "train.keep_best=false")
    assert "not those that it recorded" not in command.notes  # nor has it taken `dev` to validate
    before, after = (
        load_file(x / "run/model/adapter_model.safetensors") for x in (RELEASED, folder)
    )
    assert before.keys() == after.keys()
    assert not all(before[name].equal(after[name]) for name in before)
    old, new = (json.loads((x / "run/metrics.json").read_text()) for x in (RELEASED, folder))
    assert new["train_loss"][:4] == old["train_loss"]
    assert len(new["train_loss"]) == 8


def test_a_chat_run_of_the_second_release_resumes(folder, command):
    """Its data has a turn of weight 0, which that release trained on."""
    command("finetune", "output=chat", "--resume", "train.steps=4")
    assert "not those that it recorded" in command.notes
    old, new = (json.loads((x / "chat/metrics.json").read_text()) for x in (RELEASED, folder))
    assert new["train_loss"][:2] == old["train_loss"]
    assert len(new["train_loss"]) == 4
    assert "completion" in json.loads(command("predict", "chat", "the film is"))


@pytest.mark.parametrize("where", [".", ".."])
def test_it_predicts_as_it_did_from_any_folder(folder, command, monkeypatch, where):
    monkeypatch.chdir(where)
    printed = command("predict", folder / "run", "the film is", "--max-new-tokens", "3")
    assert "is fine is" in [str(value).strip() for value in json.loads(printed).values()]


@pytest.mark.parametrize(
    ("run", "printed"),
    [
        ("third", {"completion": "bad bad bad"}),
        ("third-labels", {"label": "yes", "probability": 0.9693}),
        ("fourth", {"completion": ""}),
    ],
)
@pytest.mark.parametrize("is_stopped", [False, True])
def test_later_releases_runs_predict_as_they_did(folder, command, run, printed, is_stopped):
    if is_stopped:
        shutil.rmtree(folder / run / "model")
    found = json.loads(command("predict", run, "the film is good", "--max-new-tokens", "4"))
    assert found.items() >= printed.items()
    command("export", run)
    assert (folder / run / "merged/model.safetensors").is_file()


@pytest.mark.parametrize("run", ["third", "third-labels", "fourth"])
@pytest.mark.parametrize("by", ["{}.yaml", "output={}"])
def test_they_resume_with_their_own_task_and_targets(folder, command, run, by):
    """Today these Alpaca rows would go through the chat template, on other targets."""
    command("finetune", by.format(run), "--resume", "train.steps=5")
    assert "not those that it recorded" not in command.notes
    old, new = (load_config(x / run / "config.yaml") for x in (RELEASED, folder))
    assert (new.task, new.model.targets) == (old.task, old.model.targets)
    old, new = (json.loads((x / run / "metrics.json").read_text()) for x in (RELEASED, folder))
    assert new["train_loss"][:3] == old["train_loss"]
    assert len(new["train_loss"]) == 5


@pytest.mark.parametrize(
    ("run", "data"), [("third-labels", "labels.csv"), ("fourth", "alpaca.jsonl")]
)
def test_other_data_is_still_refused(folder, command, run, data):
    (folder / data).write_text((folder / data).read_text().replace("film is", "film"))
    assert "other training data" in command("finetune", f"output={run}", "--resume", status=2)
