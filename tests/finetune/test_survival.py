"""A run loses nothing to a signal, a full disk or a damaged file."""

import errno
import json
import multiprocessing
import os
import re
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import pytest
import torch
import transformers as hf
from tqdm import tqdm

from tests.finetune.test_data import THINGS, table
from torch_subucb._finetune.cli import main
from torch_subucb._finetune.runs.run import Run
from torch_subucb._finetune.runs.storage import locked

LONGER = ["train.steps=16", "train.checkpoint_every=2"]


def weights(folder):
    return (folder / "model/adapter_model.safetensors").read_bytes()


@pytest.fixture
def unbroken(config, command, tmp_path):
    command("finetune", config, *LONGER, f"output={tmp_path / 'whole'}")
    return weights(tmp_path / "whole")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves(config, command, unbroken, monkeypatch, number):
    step = Run._step

    def interrupted(run, batches):
        if run.spent.steps == 4:
            os.kill(os.getpid(), number)
        return step(run, batches)

    monkeypatch.setattr(Run, "_step", interrupted)
    assert "Saved at step 5" in command("finetune", config, *LONGER, status=128 + number)
    command("finetune", config, *LONGER, "--resume")
    assert weights(config.parent / "out") == unbroken


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "moment", ["config.yaml", "checkpoint-*4.pt", ".partial-checkpoint-*", "metrics.json"]
)
def test_kill_9(config, command, unbroken, moment):
    tqdm.set_lock(threading.RLock())  # the child would share tqdm's own, and could die holding it
    out, words = config.parent / "out", ["finetune", str(config), *LONGER]
    process = multiprocessing.get_context("fork").Process(target=main, args=(words,))
    process.start()
    deadline = time.monotonic() + 60
    while process.is_alive() and not any(out.glob(moment)) and time.monotonic() < deadline:
        time.sleep(0.0005)
    process.kill()
    process.join()
    command(*words, "--resume")
    assert weights(out) == unbroken


def test_a_full_disk_leaves_the_last_checkpoint(config, command, unbroken, monkeypatch):
    command("finetune", config)

    def half_written(content, path):
        path.write_bytes(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", half_written)
        assert "No space left" in command("finetune", config, *LONGER, "--resume", status=2)
    command("finetune", config, *LONGER, "--resume")
    assert weights(config.parent / "out") == unbroken


@pytest.mark.parametrize("damage", [lambda b: b[:999], lambda b: b[:999] + b"x" * 99 + b[1098:]])
def test_a_damaged_checkpoint(config, command, unbroken, damage):
    command("finetune", config, "train.checkpoint_every=2")
    newest = config.parent / "out/checkpoint-000000006.pt"
    newest.write_bytes(damage(newest.read_bytes()))
    assert "resume from checkpoint-000000004.pt" in command(
        "finetune", config, "--resume", status=2
    )
    newest.unlink()
    command("finetune", config, *LONGER, "--resume")
    assert weights(config.parent / "out") == unbroken


def test_a_checkpoint_runs_no_code(config, command, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    command("finetune", config)
    torch.save({"version": 1, "weights": Payload()}, tmp_path / "out/checkpoint-000000007.pt")
    assert "damaged" in command("finetune", config, "--resume", status=2)
    assert not (tmp_path / "ran").exists()


def test_an_output_folder_is_not_overwritten(config, command):
    command("finetune", config)
    saved = weights(config.parent / "out")
    assert "not empty" in command("finetune", config, status=2)
    assert "other train.seed" in command("finetune", config, "train.seed=1", "--resume", status=2)
    assert weights(config.parent / "out") == saved


@pytest.mark.parametrize("deleted", ["checkpoint-*", "checkpoint-*6.pt"])
def test_resuming_never_replaces_a_model_by_an_earlier_step(config, command, deleted):
    command("finetune", config, "train.checkpoint_every=2")
    saved = weights(out := config.parent / "out")
    for path in out.glob(deleted):
        path.unlink()
    assert "not its checkpoint" in command(
        "finetune", config, "train.steps=5", "--resume", status=2
    )
    assert weights(out) == saved


def test_a_run_locks_its_folder(config, command):
    with locked(config.parent / "out"):
        assert "Another run" in command("finetune", config, "--resume", status=2)
    command("finetune", config)


def test_a_changed_base_is_noticed(assets, config, command, tmp_path):
    base, out = shutil.copytree(assets / "bert", tmp_path / "base"), tmp_path / "out"
    command("finetune", config, f"model.name={base}")
    command("predict", out, "good")
    assert "has changed" not in command.notes
    model = hf.AutoModel.from_pretrained(assets / "bert")
    model.embeddings.word_embeddings.weight.data[5, 0] += 1e-3
    model.save_pretrained(base)
    command("predict", out, "good")
    assert "has changed since the run" in command.notes
    assert "has changed since the run" in command("export", out, status=2)
    assert not (out / "merged").exists()
    assert "other base model" in command("finetune", f"output={out}", "--resume", status=2)


def test_what_would_stop_saving_is_found_before_the_first_step(config, command, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("it cannot be stored")

    monkeypatch.setattr(hf.PreTrainedTokenizerBase, "save_pretrained", refuse)
    monkeypatch.setattr(Run, "_step", None)
    assert "it cannot be stored" in command("finetune", config, status=2)
    assert not (config.parent / "out").exists()


@pytest.mark.parametrize("adapter", ["lora", "none"])
def test_generation_settings_that_transformers_will_not_save(
    assets, train, command, tmp_path, adapter
):
    base = shutil.copytree(assets / "bytes", tmp_path / "base")
    (base / "generation_config.json").write_text('{"eos_token_id": 0, "temperature": 0.9}')
    data = table(tmp_path / "rows.csv", ("prompt", "completion"), THINGS)
    train(data, f"model.adapter={adapter}", model=base)
    command("export", tmp_path / "out")
    settings = json.loads((tmp_path / "out/merged/generation_config.json").read_text())
    assert (settings["temperature"], settings["eos_token_id"]) == (0.9, [0, 2])


def test_saved_files_follow_the_umask_and_can_go_to_the_working_folder(
    config, command, tmp_path, monkeypatch
):
    before = os.umask(0o027)
    try:
        command("finetune", config)
        (tmp_path / "here").mkdir()
        monkeypatch.chdir(tmp_path / "here")
        command("export", "../out", ".")
    finally:
        os.umask(before)
    assert "model.safetensors" in [path.name for path in Path().iterdir()]
    paths = [*(tmp_path / "out").rglob("*"), *Path().iterdir()]
    assert {(x.is_dir(), x.stat().st_mode & 0o777) for x in paths} == {
        (True, 0o750),
        (False, 0o640),
    }


def test_a_base_that_changes_in_mid_run_is_noticed(assets, config, command, tmp_path, monkeypatch):
    base, step = shutil.copytree(assets / "bert", tmp_path / "base"), Run._step

    def changing(run, batches):
        settings = json.loads((base / "config.json").read_text())
        (base / "config.json").write_text(json.dumps(settings | {"layer_norm_eps": 0.1}))
        return step(run, batches)

    monkeypatch.setattr(Run, "_step", changing)
    assert "has changed" in command("finetune", config, f"model.name={base}", status=2)


def test_other_validation_data_is_refused(config, command):
    command("finetune", config)
    said = command("finetune", config, *LONGER, "data.validation_size=8", "--resume", status=2)
    assert "other validation data" in said


def test_a_stopped_run_predicts_and_exports_its_checkpoint(config, command, tmp_path):
    out = tmp_path / "out"
    command("finetune", config, "train.keep_best=false")
    expected = command("predict", out, "a good film")
    shutil.rmtree(out / "model")
    (out / "metrics.json").unlink()
    assert command("predict", out, "a good film") == expected
    assert "checkpoint of step 6" in command.notes
    command("export", out)
    found = hf.pipeline("text-classification", str(out / "merged"), device="cpu")("a good film")
    assert found[0]["score"] == pytest.approx(json.loads(expected)["probability"], abs=1e-3)


def test_a_failed_save_leaves_the_outputs_of_one_step(config, command, monkeypatch):
    def outputs():
        return weights(config.parent / "out"), (config.parent / "out/metrics.json").read_text()

    def full(*_, **__):
        if any((config.parent / "out").glob("checkpoint-*16.pt")):
            raise OSError(errno.ENOSPC, "No space left on device")

    command("finetune", config)
    before = outputs()
    monkeypatch.setattr(hf.PreTrainedTokenizerBase, "save_pretrained", full)
    assert "No space left" in command("finetune", config, *LONGER, "--resume", status=2)
    assert outputs() == before


def test_a_run_leaves_the_process_s_peak_memory_alone(config, command):
    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    if sys.platform != "linux":
        pytest.skip("Only Linux lets a process reset its peak.")
    torch.ones(2**26)
    before = peak()
    command("finetune", config)
    assert peak() >= before
