"""`model.quantize`, checkpoints that are quantised already, and models from the hub."""

import json
import weakref

import pytest
import torch
import transformers

from torch_subucb import _extras, quantize
from torch_subucb._finetune import check, models, quantized
from torch_subucb._finetune.config import ModelConfig


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_loading_holds_one_float_layer_at_a_time(assets, monkeypatch, dtype):
    layers, real, convert = [], [], quantized.quantized

    def spy(layer, bits):
        layers.append(weakref.ref(layer.weight))
        real.append(sum(x() is not None and not x().is_meta for x in layers))
        real[-1] += (
            sum(not x.is_meta for x in loaded[0].model.layers.parameters() if x.ndim == 2) - 1
        )
        return convert(layer, bits)

    def load(*args, **options):
        found = stock(*args, **options)
        loaded.extend(found if isinstance(found, tuple) else [])
        return found

    stock, loaded = models._from_pretrained, []
    monkeypatch.setattr(models, "_from_pretrained", load)
    monkeypatch.setattr(quantized, "quantized", spy)
    model = models.load_base(ModelConfig(str(assets / "llama"), dtype, quantize="int4"))[0]
    assert real == [1] * 14
    twin = quantize(models.load_base(ModelConfig(str(assets / "llama"), dtype))[0])
    ids = torch.arange(8)[None]
    assert torch.equal(model(ids).logits, twin(ids).logits)


def test_a_quantised_checkpoint_loads_as_it_is(assets, config, command, tmp_path):
    nf4 = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    auto, folder = transformers.AutoModelForCausalLM, tmp_path / "packed"
    auto.from_pretrained(assets / "llama", quantization_config=nf4).save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(assets / "llama").save_pretrained(folder)
    printed = command(
        "finetune", config, f"model.name={folder}", "task.kind=text", "model.quantize=int8"
    )
    assert "quantised already" in command.notes
    assert "in a model with 14 inference kernels" in printed
    assert "completion" in json.loads(command("predict", tmp_path / "out", "a film"))


def test_what_cannot_run_says_why(config, command, monkeypatch):
    def refusal(*words):
        return command("finetune", config, "model.quantize=int8", *words, status=2)

    assert "run on the CPU, not on meta" in refusal("model.device=meta")
    assert "needs a backward pass" in refusal("optimizer.name=adamw")
    assert "needs an adapter" in refusal("model.adapter=none")
    monkeypatch.setattr(_extras, "find_spec", lambda name: None if "onnx" in name else name)
    assert "`quantize` extra" in refusal()


def test_no_network_says_so(config, command, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    message = command("finetune", config, "model.name=nobody/nothing", status=2)
    assert "Could not reach the Hugging Face hub" in message
    assert "model.name=FOLDER" in message


def test_check_fails_if_a_step_does_not_lower_the_loss(command, monkeypatch):
    monkeypatch.setattr(check, "STEPS", 1)
    monkeypatch.setattr(check, "slope_errors", lambda *_: (0.0, 0.0))
    command("check", "--tokens", 8)
    monkeypatch.setattr("torch_subucb._directions.moves.Move.commit", lambda *_: None)
    command("check", "--tokens", 8, status=1)
