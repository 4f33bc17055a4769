"""The layers that adapters should go on."""

import peft
import pytest
import transformers as hf
from torch import nn

from tests.helpers import language_model, mlp, token_batch, with_lora
from torch_subucb import SubspaceUCB, add_lora, linear_targets, quantize


@pytest.mark.parametrize("change", [with_lora, quantize])
def test_targets_are_the_same_with_adapters_or_kernels(change):
    assert linear_targets(change(language_model("llama"))) == linear_targets(
        language_model("llama")
    )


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
    block = nn.ModuleDict({name: nn.Linear(8, 8) for name in ("q", "fc")})
    assert linear_targets(nn.Sequential(block)) == ["fc", "q"]
    assert linear_targets(mlp()) == []


def test_wrappers_in_a_vision_tower_do_not_stop_the_text_sides_adapters():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "head_dim": 8, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2}
    text = sizes | {"vocab_size": 40, "vocab_size_per_layer_input": 40, "global_head_dim": 8}
    config = hf.Gemma4Config(text_config=text, vision_config=sizes | {"position_embedding_size": 4})
    model = hf.Gemma4ForConditionalGeneration(config)
    model = add_lora(model, peft.LoraConfig(target_modules=linear_targets(model.get_decoder())))
    adapted = [name for name, _ in model.named_modules() if name.endswith("q_proj.lora_A")]
    assert len(adapted) == 2
    assert all("language_model" in name for name in adapted)


def test_linear_targets_leave_out_heads_and_routers():
    attention = [f"self_attn.{x}_proj" for x in "koqv"]
    mlp = [f"mlp.{x}_proj" for x in ("down", "gate", "up")]
    assert linear_targets(quantize(language_model("llama"))) == mlp + attention
    assert linear_targets(language_model("qwen3_moe"))[-4:] == attention
    assert not [x for x in linear_targets(language_model("qwen3_moe")) if x.endswith("gate")]
    assert not [x for x in linear_targets(language_model("bert")) if "pooler" in x]
