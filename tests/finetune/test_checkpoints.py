"""Models as they are published: with a vision tower, untrained tokens, an adapter or own code."""

import json
import multiprocessing
import shutil
import sys

import peft
import pytest
import torch
import transformers as hf

from tests.finetune.conftest import byte_tokenizer
from tests.finetune.test_data import write
from torch_subucb._finetune import models
from torch_subucb._finetune.cli import main
from torch_subucb._finetune.errors import UsageError

SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "head_dim": 16}
SIZES |= {"vocab_size": 320, "num_attention_heads": 2, "num_key_value_heads": 2}
TOWER = {"depth": 1, "hidden_size": 32, "intermediate_size": 32, "num_heads": 2}
TOWER |= {"out_hidden_size": 32, "num_position_embeddings": 16, "deepstack_visual_indexes": [0]}
PIXTRAL = SIZES | {"model_type": "pixtral", "image_size": 16, "patch_size": 8}
ROPE = {"rope_parameters": {"rope_type": "default", "mrope_section": [2, 3, 3]}}
SEEING = {
    "mistral3": {"text_config": SIZES | {"model_type": "mistral"}, "vision_config": PIXTRAL},
    "qwen3_vl": {"text_config": SIZES | ROPE, "vision_config": TOWER},
    "qwen3_5": {
        "text_config": SIZES | ROPE | {"layer_types": ["full_attention"] * 2},
        "vision_config": TOWER,
    },
}
IDS = torch.tensor([[5, 6, 7]])


@pytest.fixture
def rows(tmp_path):
    pairs = [{"prompt": f"Is {n} full?", "completion": "No"} for n in range(20)]
    return write(tmp_path / "rows.jsonl", pairs)


def saved(model, folder):
    model.save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)
    return folder


@pytest.mark.parametrize("name", SEEING)
def test_a_checkpoint_with_a_vision_tower_trains_on_text(name, train, command, rows, tmp_path):
    config = hf.AutoConfig.for_model(name, **SEEING[name])
    model = hf.AutoModelForImageTextToText.from_config(config).eval()
    train(rows, model=saved(model, tmp_path / "base"))
    before, out = model(input_ids=IDS).logits, tmp_path / "out"
    after = peft.PeftModel.from_pretrained(model, out / "model")(input_ids=IDS).logits
    assert (after - before).abs().max() > 1e-3
    assert "completion" in json.loads(command("predict", out, "Is it?", "--max-new-tokens", 2))
    command("export", out)
    merged = hf.AutoModelForImageTextToText.from_pretrained(out / "merged")
    torch.testing.assert_close(merged(input_ids=IDS).logits, after, atol=1e-4, rtol=0)


def test_an_adapter_for_the_text_side_alone_goes_on(train, load, rows, tmp_path):
    config = hf.AutoConfig.for_model("qwen3_5", **SEEING["qwen3_5"])
    base = saved(hf.AutoModelForImageTextToText.from_config(config), tmp_path / "base")
    train(rows, "model.text_only=true", "task.kind=chat", model=base)
    last = json.loads((tmp_path / "out/metrics.json").read_text())["validation"][-1]["loss"]
    found = load(rows, model=tmp_path / "out/model").evaluate("validation")["loss"]
    assert found == pytest.approx(last)


def test_t5gemma_s_loss_is_its_own(load, rows, tmp_path):
    config = hf.T5GemmaConfig(encoder=SIZES, decoder=SIZES, vocab_size=320)
    model = hf.T5GemmaForConditionalGeneration(config).eval()
    run = load(rows, "model.device=cpu", model=saved(model, tmp_path / "base"))
    example = run.examples["train"][0]
    prompt, labels = (torch.tensor([x]) for x in (example.ids[:-3], example.targets))
    torch.testing.assert_close(run.task.loss([[example]]), model(prompt, labels=labels).loss)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("unused", "said"), [([1, 2], "stop by <end>"), ([0, 1, 2], "its head")])
def test_a_base_model_learns_to_stop(train, command, rows, tmp_path, unused, said, tied):
    torch.manual_seed(0)
    model = hf.LlamaForCausalLM(
        hf.LlamaConfig(**SIZES, tie_word_embeddings=tied, initializer_range=0.3)
    )
    model.lm_head.weight.data[unused] = model.lm_head.weight.data[3:].mean(0)
    assert said in train(rows, "train.steps=40", model=saved(model, tmp_path / "base"))
    assert json.loads(command("predict", tmp_path / "out", "Is 77 full?"))["completion"] == "No"
    command("export", tmp_path / "out")
    adapted, merged = (
        hf.AutoModelForCausalLM.from_pretrained(tmp_path / "out" / x) for x in ("model", "merged")
    )
    torch.testing.assert_close(merged(IDS).logits, adapted(IDS).logits, atol=1e-3, rtol=0)


def test_the_stop_tokens_of_real_models_count_as_trained():
    model = hf.AutoModelForCausalLM.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    assert not models.is_untrained(model, model.config.eos_token_id)


def test_a_stock_adapter_goes_on_with_its_whole_modules(assets, train, load, rows, tmp_path):
    config = peft.LoraConfig(
        task_type="CAUSAL_LM", modules_to_save=["lm_head"], init_lora_weights=False
    )
    model = peft.get_peft_model(hf.AutoModelForCausalLM.from_pretrained(assets / "bytes"), config)
    model.lm_head.modules_to_save.default.weight.data *= 2
    model.save_pretrained(tmp_path / "adapter")
    (tmp_path / "config.yaml").write_text("base_model: another program's\n")
    run = load(rows, "model.device=cpu", model=tmp_path / "adapter")
    torch.testing.assert_close(run.model(IDS).logits, model(IDS).logits)
    train(rows, model=tmp_path / "adapter")
    old, new = (peft.load_peft_weights(str(tmp_path / x)) for x in ("adapter", "out/model"))
    assert old.keys() == new.keys()


CODE = """
import pathlib, transformers
pathlib.Path({mark!r}).touch()
class OwnConfig(transformers.LlamaConfig):
    model_type = "own"
class Own(transformers.LlamaForCausalLM):
    config_class = OwnConfig
"""


@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA cannot fork.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_model_s_own_code_runs_only_if_each_command_says_so(assets, rows, tmp_path):
    """Each command has a process of its own, since transformers remembers code that it has run."""
    base, mark = shutil.copytree(assets / "bytes", tmp_path / "base"), tmp_path / "ran"
    (base / "own.py").write_text(CODE.format(mark=str(mark)))
    classes = {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.Own"}
    config = json.loads((base / "config.json").read_text())
    (base / "config.json").write_text(
        json.dumps(config | {"model_type": "own", "auto_map": classes})
    )

    def status(*words):
        mark.unlink(missing_ok=True)
        process = multiprocessing.get_context("fork").Process(target=exit_with, args=(words,))
        process.start()
        process.join()
        return process.exitcode, mark.exists()

    def exit_with(words):
        hf.dynamic_module_utils.HF_MODULES_CACHE = str(tmp_path / "modules")
        sys.exit(main(list(map(str, words))))

    out = tmp_path / "out"
    start = [
        "finetune",
        f"model.name={base}",
        f"data.name={rows}",
        f"output={out}",
        "train.steps=1",
    ]
    for words in (start, ["predict", out, "Is it?"], ["export", out]):
        assert status(*words) == (2, False)
        assert status(*words, "model.trust_remote_code=true") == (0, True)


def test_a_revision_is_asked_for_and_kept(load, train, rows, tmp_path):
    name = "model.name=distilbert/distilgpt2"
    with pytest.raises(UsageError, match="distilgpt2"):
        load(rows, name, "model.revision=no-such-branch")
    train(rows, "model.revision=v1", "task.kind=completion", model="bytes")
    assert peft.PeftConfig.from_pretrained(tmp_path / "out/model").revision == "v1"
