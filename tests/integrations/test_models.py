"""Quantised and compiled models."""

import pytest
import torch
import transformers

from tests.helpers import flat, gradient, language_model, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB, directional_derivatives


@pytest.fixture
def quantised(tmp_path):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "initializer_range": 0.1}
    language_model("llama", attention_bias=True, **sizes).save_pretrained(tmp_path)
    nf4 = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    base = transformers.AutoModelForCausalLM.from_pretrained(tmp_path, quantization_config=nf4)
    return with_lora(base, init_lora_weights=False)


def test_slopes_through_4_bit_weights(quantised):
    batch, params = token_batch("llama"), trainable(quantised.train())
    closure = lambda: quantised(**batch).loss  # noqa: E731
    directions = torch.randn(3, len(flat(params)))
    expected = directions.double() @ gradient(closure, params)[1]
    assert torch.allclose(
        directional_derivatives(closure, params, directions)[1].double(), expected, rtol=1e-3
    )


@pytest.mark.parametrize("training", [True, False])
def test_adapters_learn_on_4_bit_weights(quantised, training):
    """In eval mode bitsandbytes repacks the weights for another kernel, on some CPUs."""
    optimizer, batch = SubspaceUCB(quantised.train(training).parameters()), token_batch("llama")
    losses = [optimizer.step(lambda: quantised(**batch).loss) for _ in range(8)]
    assert losses[-1] < losses[0] - 0.05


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
