"""Slopes match backprop on models as people load them."""

import peft
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import ARCHITECTURES, gradient, language_model, token_batch, trainable, with_lora
from torch_subucb import ForwardModeError, directional_derivatives


def assert_matches_backprop(closure, params, count=3, tolerance=1e-4, **options):
    directions = torch.randn(count, sum(param.numel() for param in params))
    torch.manual_seed(1)
    loss, slopes = directional_derivatives(closure, params, directions, **options)
    torch.manual_seed(1)
    expected_loss, g = gradient(closure, params)
    assert g.norm() > 0
    torch.testing.assert_close(loss, expected_loss, rtol=tolerance, atol=0)
    expected = directions.to(g) @ g
    torch.testing.assert_close(slopes.to(g), expected, rtol=0, atol=tolerance * g.norm().item())
    assert all(param.grad is None for param in params)


@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.parametrize("training", [False, True])
def test_transformers(name, training):
    model, batch = language_model(name).train(training), token_batch(name)
    assert_matches_backprop(lambda: model(**batch).loss, trainable(model))


@pytest.mark.parametrize("name", ["bert", "gpt2", "llama", "t5"])
def test_lora_with_dropout(name):
    model = with_lora(language_model(name), init_lora_weights=False, lora_dropout=0.2).train()
    batch = token_batch(name)
    assert_matches_backprop(lambda: model(**batch).loss, trainable(model))


@pytest.mark.parametrize("kind", [peft.PrefixTuningConfig, peft.PromptTuningConfig])
def test_prompt_learning(kind):
    config = kind(task_type="CAUSAL_LM", num_virtual_tokens=3)
    model, batch = peft.get_peft_model(language_model("llama"), config), token_batch("llama")
    assert_matches_backprop(lambda: model(**batch).loss, trainable(model))


def test_left_padding_and_chunks():
    model = language_model("llama")
    batch = {key: value.flip(1) for key, value in token_batch("llama").items()}
    assert_matches_backprop(lambda: model(**batch).loss, trainable(model), count=5, chunk_size=2)


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing_left_on(reentrant):
    model, batch = language_model("llama").train(), token_batch("llama")
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    model.enable_input_require_grads()
    params = trainable(model)
    directions = torch.randn(2, sum(param.numel() for param in params))
    _, slopes = directional_derivatives(lambda: model(**batch).loss, params, directions)
    model.gradient_checkpointing_disable()
    expected = directions.double() @ gradient(lambda: model(**batch).loss, params)[1]
    torch.testing.assert_close(slopes.double(), expected, rtol=1e-3, atol=1e-4)


def test_adapters_on_experts():
    """Where the experts share one tensor, PEFT parametrizes it on each call."""
    model = with_lora(
        language_model("mixtral"), target_modules="all-linear", init_lora_weights=False
    )
    assert_matches_backprop(lambda: model(**token_batch("mixtral")).loss, trainable(model))


def test_autocast():
    model, batch = language_model("llama"), token_batch("llama")
    closure = torch.autocast("cpu", torch.bfloat16)(lambda: model(**batch).loss)
    assert_matches_backprop(closure, trainable(model), tolerance=0.05)


def _encoder():
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(6, 2, 8, 0.0, batch_first=True), 2)


LAYERS = {
    "conv": lambda: nn.Sequential(nn.Conv1d(4, 3, 2), nn.MaxPool1d(2), nn.ConvTranspose1d(3, 2, 2)),
    "batch norm": lambda: nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(4), nn.ReLU(inplace=True)),
    "instance norm": lambda: nn.InstanceNorm1d(4, affine=True, track_running_stats=True),
    "other norms": lambda: nn.Sequential(nn.GroupNorm(2, 4), nn.LayerNorm(6), nn.RMSNorm(6)),
    "activations": lambda: nn.Sequential(
        nn.Linear(6, 6), nn.PReLU(), nn.GELU("tanh"), nn.SiLU(True), nn.Mish(), nn.Hardswish(),
        nn.ELU(), nn.Softplus(), nn.LogSigmoid(), nn.Hardsigmoid(), nn.GLU(), nn.Dropout(),
    ),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(6, 3)),
    "lstm": lambda: nn.LSTM(6, 5, 2, bidirectional=True, dropout=0.1),
    "gru": lambda: nn.GRU(6, 5, batch_first=True),
    "rnn": lambda: nn.RNN(6, 5),
    "lstm cell": lambda: nn.Sequential(nn.Flatten(), nn.LSTMCell(24, 5)),
    "gru cell": lambda: nn.Sequential(nn.Flatten(), nn.GRUCell(24, 5)),
    "encoder": _encoder,
    "transformer": lambda: nn.Transformer(6, 2, 1, 1, 8, 0.0, batch_first=True),
    "bilinear": lambda: nn.Bilinear(6, 6, 2),
}  # fmt: skip


def layer_loss(name, layer, x):
    def closure():
        y = layer(x, x) if name in ("transformer", "bilinear") else layer(x)
        return (y[0] if isinstance(y, tuple) else y).sin().sum()

    return closure


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("training", [False, True])
def test_stock_layers(name, training):
    layer, x = LAYERS[name]().train(training), torch.randn(3, 4, 6)
    assert_matches_backprop(layer_loss(name, layer, x), trainable(layer))


@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
def test_embedding_bag(mode):
    bag, ids, offsets = nn.EmbeddingBag(9, 4, mode=mode), torch.arange(6), torch.tensor([0, 2, 2])
    assert_matches_backprop(lambda: bag(ids, offsets).sin().sum(), trainable(bag))


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_packed_sequences_are_refused_with_the_remedy(kind):
    layers, x = (
        nn.ModuleList([nn.Linear(3, 3), kind(3, 4, 2, bidirectional=True)]),
        torch.randn(4, 3, 3),
    )

    def closure():
        packed = nn.utils.rnn.pack_padded_sequence(layers[0](x), [2, 4, 3], enforce_sorted=False)
        outputs, state = layers[1](packed)
        return nn.utils.rnn.pad_packed_sequence(outputs, True)[0].cumsum(1).sum() + state[0].sum()

    with pytest.raises(ForwardModeError, match="finite-difference"):
        assert_matches_backprop(closure, trainable(layers))


LOSSES = {
    "weighted": lambda z, y: F.cross_entropy(z, y, weight=torch.arange(1.0, 5)),
    "smoothed": lambda z, y: F.cross_entropy(z, y, label_smoothing=0.1),
    "ignored": lambda z, y: F.cross_entropy(z, y, ignore_index=1, reduction="sum"),
    "unreduced": lambda z, y: F.cross_entropy(z, y, reduction="none").square().mean(),
    "soft": lambda z, y: F.cross_entropy(z, z.flip(0).softmax(1)),
    "masked": lambda z, y: F.cross_entropy(z.masked_fill(torch.arange(4) == 3, -torch.inf), y),
    "keywords": lambda z, y: F.cross_entropy(input=z, target=y),
    "binary": lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y / 3),
    "huber": lambda z, y: F.huber_loss(z[:, 0], y.float()),
    "divergence": lambda z, y: F.kl_div(z.log_softmax(1), z.flip(0).softmax(1), reduction="sum"),
    "distances": lambda z, y: torch.cdist(z[:2], z[2:]).sum(),
}


@pytest.mark.parametrize("name", LOSSES)
def test_losses(name):
    layer, x, y = nn.Linear(3, 4), torch.randn(5, 3), torch.tensor([0, 1, 2, 1, 0])
    assert_matches_backprop(lambda: LOSSES[name](layer(x), y), trainable(layer))
