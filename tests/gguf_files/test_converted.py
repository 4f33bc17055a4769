"""Files from llama.cpp's own converter are the checkpoints that they came from, and train."""

import json
import subprocess
import sys

import peft
import pytest
import torch
import transformers

from tests.gguf_files import converted
from tests.gguf_files.common import SOURCE, TEXTS, judged_ids, needs_llama_cpp, needs_source
from tests.gguf_files.test_judged import adapted, error
from torch_subucb import SubspaceUCB, add_lora, linear_targets, load_gguf, save_gguf
from torch_subucb._finetune.cli import main
from torch_subucb._gguf.file import File
from torch_subucb._gguf.tokenizer import tokenizer_of
from torch_subucb._packed import Packed

pytestmark = needs_source
IDS = torch.arange(8, 72).view(2, 32)
each_file = pytest.mark.parametrize("name", converted.CHECKPOINTS)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("converted")
    folders = [root / name for name in converted.CHECKPOINTS]
    for folder in folders:
        converted.save_checkpoint(folder)
    subprocess.run([sys.executable, converted.__file__, SOURCE, *folders], check=True)
    return root


@each_file
def test_it_is_its_checkpoint_and_stays_packed(files, name):
    model = load_gguf(files / f"{name}.gguf")[0]
    checkpoint = transformers.AutoModelForCausalLM.from_pretrained(files / name)
    torch.testing.assert_close(model(IDS).logits, checkpoint(IDS).logits)
    for key, weight in model.named_parameters():
        assert isinstance(weight, Packed) == (weight.ndim > 1 and "conv1d" not in key)


@each_file
def test_it_learns_on_the_fast_path(files, name):
    torch.manual_seed(0)
    model = load_gguf(files / f"{name}.gguf")[0]
    model = add_lora(model, peft.LoraConfig(target_modules=linear_targets(model)))
    optimizer = SubspaceUCB(model.parameters())
    losses = [optimizer.step(lambda: model(IDS, labels=IDS).loss) for _ in range(6)]
    assert losses[-1] < losses[0] - 0.6
    assert (optimizer.last_step.rule, optimizer.last_step.detour) == ("by-example", None)
    assert "blocks 0-3" in optimizer.describe().summary or optimizer.describe().prefix


def test_frozen_blocks_are_skipped_though_later_ones_share_their_keys(files):
    model = load_gguf(files / "gemma4-small.gguf")[0]
    model = add_lora(model, peft.LoraConfig(target_modules=["o_proj"], layers_to_transform=[4, 5]))
    optimizer = SubspaceUCB(model.parameters())
    optimizer.step(lambda: model(IDS, labels=IDS).loss)
    assert optimizer.last_step.accepted
    assert len(optimizer.describe().prefix) == 4


@needs_llama_cpp
@each_file
def test_llama_cpp_serves_the_adapter_and_the_merged_file(files, name, tmp_path):
    model, tokenizer = load_gguf(base := files / f"{name}.gguf")
    try:
        ids = judged_ids(base, text := "".join(TEXTS))
        found = error(model, tokenizer, base)
    except AssertionError as refusal:
        if name == "qwen3.5" and "missing tensor" in str(refusal):
            pytest.skip("This llama.cpp is older than the fused tensors that the converter writes.")
        raise
    assert tokenizer.encode(text) == ids
    assert found < 3e-3
    save_gguf(model := adapted(model), tmp_path / "adapter.gguf")
    save_gguf(model, tmp_path / "merged.gguf", merge=True)
    assert error(model, tokenizer, base) > 0.02
    assert error(model, tokenizer, base, "--lora", tmp_path / "adapter.gguf") < 3e-3
    assert error(model, tokenizer, tmp_path / "merged.gguf") < 3e-3


@pytest.mark.parametrize("name", ["qwen3.5", "qwen3-moe", "gemma4-small"])
def test_the_command_line_exports_the_same_model_in_both_formats(files, name, tmp_path):
    rows = [{"question": f"Row {n}?", "answer": f"Of {n}."} for n in range(12)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    words = [f"model.name={files / name}.gguf", f"data.name={tmp_path / 'rows.jsonl'}"]
    assert main(["finetune", *words, f"output={tmp_path / 'run'}", "train.steps=2"]) == 0
    for target in ("merged.gguf", "folder"):
        assert main(["export", str(tmp_path / "run"), str(tmp_path / target)]) == 0
    merged = load_gguf(tmp_path / "merged.gguf")[0](IDS).logits
    dense = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "folder")
    torch.testing.assert_close(dense(IDS).logits, merged, atol=1e-4, rtol=1e-4)
    assert not torch.allclose(load_gguf(f"{files / name}.gguf")[0](IDS).logits, merged, atol=1e-4)


@pytest.mark.parametrize("name", ["gemma-4", "qwen35", "llama-spm"])
def test_real_vocabularies_give_llama_cpps_ids(name):
    path = SOURCE / "models" / f"ggml-vocab-{name}.gguf"
    tokenizer = tokenizer_of(File(path).metadata)
    texts = path.with_suffix(".gguf.inp").read_bytes().decode().split("\n__ggml_vocab_test__\n")
    lines = path.with_suffix(".gguf.out").read_text().splitlines()
    for text, line in zip(texts[: len(lines)], lines, strict=True):
        assert tokenizer.encode(text, add_special_tokens=False) == list(map(int, line.split()))
