"""The command line, from a GGUF file to one."""

import json

import numpy as np
import pytest
import torch
import transformers
import yaml

from tests.gguf_files.common import needs_llama_cpp, run, write
from torch_subucb import load_gguf
from torch_subucb._finetune import formats
from torch_subucb._finetune.config import ModelConfig
from torch_subucb._gguf.architectures import ARCHITECTURES


@pytest.fixture
def finetune(command, tmp_path):
    turns = ([("user", f"Rows {n}"), ("assistant", "and 22")] for n in range(24))
    rows = ({"messages": [{"role": a, "content": b} for a, b in own]} for own in turns)
    (tmp_path / "chat.jsonl").write_text("\n".join(map(json.dumps, rows)))
    write(tmp_path / "base.gguf", kind="Q8_0")

    def call(*settings, out="out", status=0):
        names = {"model.name": "base.gguf", "data.name": "chat.jsonl", "output": out}
        words = [f"{key}={tmp_path / name}" for key, name in names.items()]
        call.printed = command(
            "finetune", *words, "train.steps=2", "train.evaluations=1", *settings, status=status
        )
        return command.notes

    return call


def weights(folder):
    return (folder / "model" / "adapter_model.safetensors").read_bytes()


@needs_llama_cpp
def test_llama_cpp_writes_what_was_trained(finetune, command, tmp_path):
    finetune("train.steps=25", "train.batch_size=4", "model.rank=16")
    answer = json.loads(command("predict", out := tmp_path / "out", "Rows 7"))["completion"]
    assert answer.strip() == "and 22"
    command("export", out)
    for model in ([tmp_path / "base.gguf", "--lora", out / "adapter.gguf"], [out / "merged.gguf"]):
        # On a busy machine, llama-completion can exit before it has printed.
        options = ["--single-turn", "--temp", 0, "-n", 12, "-t", 1]
        assert "and 22" in run("llama-cli", "-m", *model, "-p", "Rows 7", *options)


def test_a_folder_gets_the_same_model_unpacked(finetune, command, tmp_path):
    finetune()
    for target in ("merged.gguf", "folder"):
        command("export", tmp_path / "out", tmp_path / target)
    ids, dense = (
        torch.arange(8, 20)[None],
        transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "folder"),
    )
    packed = load_gguf(tmp_path / "merged.gguf")[0](ids).logits
    assert (dense(ids).logits - packed).norm() < 0.04 * packed.norm()
    assert "not empty" in command("export", tmp_path / "out", tmp_path / "base.gguf", status=2)


def test_the_chosen_dtype_is_recorded_and_resumes_exactly(finetune, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: None)
    monkeypatch.setattr(formats, "_NARROW", 1)
    monkeypatch.setattr(formats, "cpu_has_bfloat16", lambda: True)
    assert "model.dtype='bfloat16'" in finetune("train.steps=3", out="whole")
    finetune()
    finetune("model.dtype=float32", out="given")
    monkeypatch.setattr(formats, "cpu_has_bfloat16", lambda: False)  # another CPU
    finetune("train.steps=3", "--resume")
    assert weights(tmp_path / "out") == weights(tmp_path / "whole")
    finetune(out="other")
    saved = (
        yaml.safe_load((tmp_path / x / "config.yaml").read_text())
        for x in ("out", "given", "other")
    )
    assert [x["model"]["dtype"] for x in saved] == ["bfloat16", "float32", "float32"]


@pytest.mark.parametrize(("native", "dtype"), [(True, "bfloat16"), (False, "float32")])
def test_a_gpu_gets_bfloat16_if_it_has_it(native, dtype, monkeypatch):
    monkeypatch.setattr(formats, "device_of", lambda _: torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: native)
    formats.fastest_dtype(model := ModelConfig("any"), transformers.LlamaConfig())
    assert model.dtype == dtype


def test_what_the_format_cannot_hold_is_said_before_the_first_step(
    finetune, command, assets, tmp_path
):
    notes = finetune(f"data.name={assets / 'data'}", "task.kind=classification")
    assert notes.index("not `score") < notes.index("0%")
    assert not (tmp_path / "out" / "adapter.gguf").exists()
    assert "label" in command("predict", tmp_path / "out", "a film")
    assert "`score" in command("export", tmp_path / "out", status=2)


def test_a_new_template_goes_beside_the_adapter_and_into_the_merged_file(
    finetune, command, tmp_path
):
    write(tmp_path / "base.gguf", keys={"tokenizer.chat_template": None})
    finetune()
    out = tmp_path / "out"
    words = ["llama-server", "-m", tmp_path / "base.gguf", "--lora", out / "adapter.gguf"]
    words += ["--chat-template-file", out / "chat_template.jinja"]
    assert " ".join(map(str, words)) in finetune.printed
    command("export", out)
    template = load_gguf(out / "merged.gguf")[1].chat_template
    assert template == (out / "chat_template.jinja").read_text()


def test_labels_are_learnt_as_text_and_other_heads_are_refused(finetune, assets, tmp_path):
    assert "«positive" in finetune(f"data.name={assets / 'data'}")
    assert (tmp_path / "out" / "adapter.gguf").exists()
    (tmp_path / "scores.csv").write_text("text,score\n" + "a,0.5\nb,1.5\n" * 9)
    said = finetune(f"data.name={tmp_path / 'scores.csv'}", out="other", status=2)
    assert "llama.cpp cannot serve" in said


def test_whole_weights_are_the_file_s_under_any_name(finetune, load, tmp_path):
    packed = load_gguf(tmp_path / "base.gguf")[0]
    blob = (tmp_path / "base.gguf").rename(tmp_path / "sha256-0123")
    run = load(tmp_path / "chat.jsonl", "model.adapter=none", model=blob)
    ids = torch.arange(8, 20)[None]
    torch.testing.assert_close(run.model(ids).logits, packed(ids).logits, atol=1e-3, rtol=0)


def test_a_bad_file_gets_a_message(finetune, tmp_path):
    (tmp_path / "model.onnx").write_bytes(b"\x08\x07")
    assert "ONNX graph" in finetune(f"model.name={tmp_path / 'model.onnx'}", status=2)
    write(tmp_path / "base.gguf", "novel")
    assert "architecture 'novel'" in finetune(status=2)
    (tmp_path / "base.gguf").write_bytes(b"GGUF")
    assert "truncated" in finetune(status=2)


def test_another_architecture_is_unpacked_only_on_request_and_whole(
    finetune, tmp_path, monkeypatch
):
    keys = {".vocab_size": len(load_gguf(tmp_path / "base.gguf")[1])}
    monkeypatch.delitem(ARCHITECTURES, "llama")
    write(tmp_path / "base.gguf", keys=keys)
    assert "cannot stay packed" in finetune(status=2)
    assert "transformers unpacks" in finetune("model.quantize=none", out="whole")
    faults = {
        "layers.1.mlp.up_proj": {"blk.1.ffn_up.weight": None},
        "blk.0.attn_q_norm": {"blk.0.attn_q_norm.weight": np.ones(16)},
    }
    for name, tensors in faults.items():
        write(tmp_path / "base.gguf", keys=keys, tensors=tensors)
        assert name in finetune("model.quantize=none", status=2)
