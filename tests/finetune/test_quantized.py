"""`model.quantize`, checkpoints that are quantised already, and models from the hub."""

import json
import weakref

import pytest
import torch
import transformers

from torch_subucb import _extras, quantize
from torch_subucb._finetune import check, models, quantized
from torch_subucb._finetune.config import ModelConfig
from torch_subucb._packed import Packed


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_loading_holds_one_float_layer_at_a_time(assets, monkeypatch, dtype):
    layers, real, convert = [], [], quantized.pack

    def spy(empty, kind, layer):
        layers.append(weakref.ref(layer.weight))
        real.append(sum(x() is not None and not x().is_meta for x in layers))
        real[-1] += (
            sum(not x.is_meta for x in loaded[0].model.layers.parameters() if x.ndim == 2) - 1
        )
        return convert(empty, kind, layer)

    def load(*args, **options):
        found = stock(*args, **options)
        loaded.extend(found if isinstance(found, tuple) else [])
        return found

    stock, loaded = models._from_pretrained, []
    monkeypatch.setattr(models, "_from_pretrained", load)
    monkeypatch.setattr(quantized, "pack", spy)
    model = models.load_base(ModelConfig(str(assets / "llama"), dtype, quantize="int4"))[0]
    assert real == [1] * 14
    twin = quantize(models.load_base(ModelConfig(str(assets / "llama"), dtype, "cpu"))[0])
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
    assert "needs an adapter" in refusal("model.adapter=none")
    monkeypatch.setattr(_extras, "find_spec", lambda name: None if "onnx" in name else name)
    assert "`quantize` extra" in refusal()


def test_adamw_learns_on_the_same_kernels(config, command, tmp_path):
    settings = ["optimizer.name=adamw-checkpointing", "optimizer.lr=0.02", "train.steps=12"]
    command("finetune", config, "model.quantize=int4", *settings)
    first, *_, last = json.loads((tmp_path / "out" / "metrics.json").read_text())["validation"]
    assert last["loss"] < first["loss"] / 2


@pytest.fixture
def saved(assets, tmp_path):
    def save(name, edit=None, **settings):
        sizes = {"hidden_size": 128, "intermediate_size": 128, "num_hidden_layers": 2}
        heads = {"num_attention_heads": 2, "num_key_value_heads": 2}
        config = transformers.AutoConfig.for_model(
            name, vocab_size=64, **sizes, **heads, **settings
        )
        model, folder = transformers.AutoModelForCausalLM.from_config(config), tmp_path / "base"
        (edit or type(model).save_pretrained)(model, folder)
        transformers.AutoTokenizer.from_pretrained(assets / "llama").save_pretrained(folder)
        return folder

    return save


def gain(command, config, *settings):
    command("finetune", config, "task.kind=text", "train.steps=8", *settings)
    curve = json.loads((config.parent / "out" / "metrics.json").read_text())["validation"]
    return curve[0]["loss"] - curve[-1]["loss"]


@pytest.mark.parametrize("kernel", ["int4", "nf4"])
def test_fused_experts_are_quantised(saved, config, command, kernel):
    folder = saved("qwen3_moe", num_experts=4, num_experts_per_tok=2, moe_intermediate_size=64)
    model = models.load_base(ModelConfig(str(folder), quantize=kernel))[0]
    assert isinstance(model.model.layers[1].mlp.experts.down_proj, Packed)
    assert gain(command, config, f"model.name={folder}", f"model.quantize={kernel}") > 0.1


@pytest.mark.parametrize("preset", ["W4A16", "W8A8"])
def test_a_compressed_tensors_checkpoint_trains(saved, config, command, preset):
    from compressed_tensors import ModelCompressor, quantization

    def compress(model, folder):
        groups = {"all": quantization.preset_name_to_scheme(preset, ["Linear"])}
        scheme = quantization.QuantizationConfig(config_groups=groups, ignore=["lm_head"])
        quantization.apply_quantization_config(model, scheme)
        for name, x in model.named_parameters():
            x.detach().fill_(0.01) if name.endswith("weight_scale") else None
        (compressor := ModelCompressor.from_pretrained_model(model)).compress_model(model)
        model.save_pretrained(folder)
        compressor.update_config(folder)

    assert gain(command, config, f"model.name={saved('llama', compress)}") > 0.1


def test_export_keeps_the_sentencepiece_file(saved, config, command, tmp_path):
    (saved("llama") / "tokenizer.model").write_bytes(b"pieces")
    gain(command, config, f"model.name={tmp_path / 'base'}")
    command("export", tmp_path / "out")
    assert (tmp_path / "out" / "merged" / "tokenizer.model").read_bytes() == b"pieces"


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


def test_a_cpu_kernel_stays_on_the_cpu_of_a_machine_with_a_gpu(assets, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    with pytest.warns(UserWarning, match="runs on the CPU. For cuda, set model.quantize=nf4"):
        model = models.load_base(ModelConfig(str(assets / "llama"), quantize="int4"))[0]
    assert model.device.type == "cpu"
