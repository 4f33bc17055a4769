"""The layers that adapters should go on, and the warning where they are on others."""

import warnings

import pytest
import transformers as hf
from torch import nn

from tests.helpers import language_model, mlp, token_batch, with_lora
from torch_subucb import SubspaceUCB, best_targets, quantize

LLAMA = ["mlp.down_proj", "self_attn.o_proj", "self_attn.v_proj"]


@pytest.mark.parametrize("change", [lambda model: model, with_lora, quantize])
def test_targets_are_the_same_with_adapters_or_kernels(change):
    assert best_targets(change(language_model("llama"))) == LLAMA


@pytest.mark.parametrize("name", ["llama", "gpt2"])
def test_steps_move_the_same_layers_as_with_adapters_on_all(name):
    def trained(choose):
        model, batch = language_model(name), token_batch(name, length=12)
        model = with_lora(model, target_modules=choose(model))
        optimizer = SubspaceUCB(model.parameters())
        optimizer.step(lambda: model(**batch).loss)
        return optimizer.describe().trained

    assert trained(best_targets) == trained(lambda _: "all-linear")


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


@pytest.mark.parametrize(
    ("name", "targets", "warns"),
    [
        ("llama", ["q_proj", "k_proj"], True),
        ("llama", ["up_proj"], True),
        ("llama", ["q_proj", "v_proj"], True),
        ("llama", LLAMA, False),
        ("llama", "all-linear", False),
        ("gpt2", ["c_attn"], True),
        ("bert", ["query"], True),
        ("bert", ["query", "value"], False),
    ],
)
def test_one_warning_names_better_targets(name, targets, warns):
    kind = "SEQ_CLS" if name == "bert" else None
    model = with_lora(language_model(name), target_modules=targets, task_type=kind)
    optimizer = SubspaceUCB(model.parameters())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(3):
            batch = token_batch(name, seed, length=12)
            optimizer.step(lambda batch=batch: model(**batch).loss)
    assert sum(str(best_targets(model)) in str(own.message) for own in caught) == warns
