"""Quantised, offloaded and compiled models."""

import peft
import pytest
import torch
import transformers

from tests.helpers import flat, gradient, language_model, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB, directional_derivatives

BITS = {4: {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4"}, 8: {"load_in_8bit": True}}


def reloaded(folder, layers=2, **options):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "initializer_range": 0.1}
    torch.manual_seed(0)
    language_model("llama", attention_bias=True, num_hidden_layers=layers, **sizes).save_pretrained(
        folder
    )
    return transformers.AutoModelForCausalLM.from_pretrained(folder, **options)


@pytest.fixture(params=BITS)
def quantised(request, tmp_path):
    config = transformers.BitsAndBytesConfig(**BITS[request.param])
    model = reloaded(tmp_path, quantization_config=config, dtype=torch.float32)
    return with_lora(model, init_lora_weights=False)


def learn(model, steps=8):
    optimizer = SubspaceUCB(model.parameters(), seed=0)
    for step in range(steps):
        optimizer.step(lambda: model(**token_batch("llama", step, 8)).loss)  # noqa: B023
        assert optimizer.last_step.detour is None
    with torch.no_grad():
        return model(**token_batch("llama")).loss


def test_slopes_through_quantised_weights(quantised):
    batch, params = token_batch("llama"), trainable(quantised.train())
    closure = lambda: quantised(**batch).loss  # noqa: E731
    directions = torch.randn(3, len(flat(params)))
    found = directional_derivatives(closure, params, directions)[1].double()
    assert torch.allclose(found, directions.double() @ gradient(closure, params)[1], rtol=1e-3)


@pytest.mark.parametrize("training", [True, False])
def test_adapters_learn_on_quantised_weights_quietly(quantised, training, capfd):
    """In eval mode bitsandbytes takes another kernel, on some CPUs."""
    after = learn(quantised.train(training))
    with quantised.disable_adapter():
        assert after < learn(quantised, steps=0) - 0.05
    assert "performance drop" not in capfd.readouterr().err


def offloaded(folder):
    places = {f"model.{name}": "cpu" for name in ("embed_tokens", "layers.0", "norm", "rotary_emb")}
    places |= {"model.layers.1": "disk", "lm_head": "cpu"}
    return reloaded(folder, device_map=places, offload_folder=folder / "offload")


def test_frozen_layers_may_be_offloaded(tmp_path):
    losses = []
    for base in (offloaded(tmp_path / "a"), reloaded(tmp_path / "b")):
        torch.manual_seed(0)
        losses.append(learn(peft.get_peft_model(base, peft.LoraConfig(layers_to_transform=[0]))))
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_offloaded_early_blocks_may_be_skipped(tmp_path):
    places = {f"model.{name}": "cpu" for name in ("embed_tokens", "layers.3", "norm", "rotary_emb")}
    places |= {f"model.layers.{n}": "disk" for n in range(3)} | {"lm_head": "cpu"}
    losses = []
    for options in ({"device_map": places, "offload_folder": tmp_path / "offload"}, {}):
        base = reloaded(tmp_path / str(len(losses)), layers=4, **options)
        torch.manual_seed(0)
        losses.append(learn(peft.get_peft_model(base, peft.LoraConfig(layers_to_transform=[3]))))
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-4)


def test_trainable_layers_may_not(tmp_path):
    with pytest.raises(NotImplementedError, match="offload"):
        learn(offloaded(tmp_path))


def test_a_compiled_model_steps_like_the_plain_one():
    weights = []
    for wrap in (lambda model: model, torch.compile):
        torch.manual_seed(0)
        model = wrap(language_model("llama"))
        optimizer = SubspaceUCB(model.parameters())
        for step in range(3):
            optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
        weights.append(flat(model))
    assert torch.equal(*weights)
