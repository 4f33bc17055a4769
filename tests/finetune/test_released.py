"""Runs that releases wrote must resume and predict. Never rewrite their folders."""

import json
import shutil
from pathlib import Path

import pytest
from safetensors.torch import load_file

pytest.importorskip("transformers", "5", reason="The first release saved with transformers 5.")
RELEASED = Path(__file__).with_name("released")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "copy"))
    return tmp_path / "copy"


def test_it_resumes_with_its_own_targets(folder, command):
    command("finetune", "run.yaml", "--resume", "train.steps=8")
    before, after = (
        load_file(x / "run/model/adapter_model.safetensors") for x in (RELEASED, folder)
    )
    assert before.keys() == after.keys()
    assert not all(before[name].equal(after[name]) for name in before)
    old, new = (json.loads((x / "run/metrics.json").read_text()) for x in (RELEASED, folder))
    assert new["train_loss"][:4] == old["train_loss"]
    assert len(new["train_loss"]) == 8


def test_a_chat_run_of_the_second_release_resumes_under_its_own_rules(folder, command):
    """Its data has a turn of weight 0, which that release trained on."""
    command("finetune", "output=chat", "--resume", "train.steps=4")
    old, new = (json.loads((x / "chat/metrics.json").read_text()) for x in (RELEASED, folder))
    assert new["train_loss"][:2] == old["train_loss"]
    assert len(new["train_loss"]) == 4
    assert "completion" in json.loads(command("predict", "chat", "the film is"))


@pytest.mark.parametrize("where", [".", ".."])
def test_it_predicts_as_it_did_from_any_folder(folder, command, monkeypatch, where):
    monkeypatch.chdir(where)
    printed = command("predict", folder / "run", "the film is", "--max-new-tokens", "3")
    assert "is fine is" in [str(value).strip() for value in json.loads(printed).values()]
