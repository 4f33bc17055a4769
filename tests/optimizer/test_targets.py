"""The layers that adapters should go on."""

import pytest
import transformers as hf
from torch import nn

from tests.helpers import language_model, mlp, token_batch, with_lora
from torch_subucb import SubspaceUCB, best_targets, linear_targets, quantize

LLAMA = ["mlp.down_proj", "self_attn.o_proj", "self_attn.v_proj"]


@pytest.mark.parametrize("change", [lambda model: model, with_lora, quantize])
def test_best_targets_are_the_same_with_adapters_or_kernels(change):
    assert best_targets(change(language_model("llama"))) == LLAMA


@pytest.mark.parametrize("name", ["llama", "gpt2"])
def test_steps_move_the_same_layers_as_with_adapters_on_all(name):
    def trained(choose):
        model, batch = language_model(name), token_batch(name, length=12)
        model = with_lora(model, target_modules=choose(model))
        optimizer = SubspaceUCB(model.parameters())
        optimizer.step(lambda: model(**batch).loss)
        return optimizer.describe().trained

    assert trained(linear_targets) == trained(lambda _: "all-linear")


def test_a_model_needs_neither_tokens_nor_a_config():
    sizes = {"hidden_size": 8, "intermediate_size": 16, "num_attention_heads": 2}
    vit = hf.ViTModel(hf.ViTConfig(**sizes, num_hidden_layers=1))
    assert [vit.get_submodule(n).out_features for n, _ in _matches(vit)] == [8, 8, 8]
    shapes = {"q": (8, 8), "v": (8, 8), "fc1": (8, 32), "fc2": (32, 8)}
    block = nn.ModuleDict({name: nn.Linear(*shape) for name, shape in shapes.items()})
    assert best_targets(nn.Sequential(block)) == ["fc2", "v"]
    assert best_targets(mlp()) == []


def _matches(model):
    return [x for x in model.named_modules() if x[0].endswith(tuple(best_targets(model)))]


def test_linear_targets_leave_out_heads_and_routers():
    attention = [f"self_attn.{x}_proj" for x in "koqv"]
    mlp = [f"mlp.{x}_proj" for x in ("down", "gate", "up")]
    assert linear_targets(quantize(language_model("llama"))) == mlp + attention
    assert linear_targets(language_model("qwen3_moe"))[-4:] == attention
    assert not [x for x in linear_targets(language_model("qwen3_moe")) if x.endswith("gate")]
    assert not [x for x in linear_targets(language_model("bert")) if "pooler" in x]
