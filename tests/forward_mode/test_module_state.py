"""Modules may write to themselves. A step does to them what one plain pass would."""

import copy
import pickle

import pytest
import torch
import transformers as hf
from torch import nn
from torch.func import debug_unwrap

from torch_subucb import SubspaceUCB
from torch_subucb.baselines import MeZO

ROPES = {
    "dynamic": {"factor": 4.0},
    "longrope": {"short_factor": [1.0] * 4, "long_factor": [4.0] * 4, "factor": 4.0},
    "yarn": {"factor": 4.0},
}


def check_step(model, optimizer, loss):
    """Its losses are those of plain passes from the state that it found."""
    twin, before = copy.deepcopy(model), copy.deepcopy(model)
    optimizer.step(lambda: loss(model))
    with torch.no_grad():
        assert optimizer.last_step.loss == pytest.approx(loss(twin).item(), rel=1e-5)
        for old, new in zip(before.parameters(), model.parameters(), strict=True):
            old.copy_(new)
        assert optimizer.last_step.new_loss == pytest.approx(loss(before).item(), rel=1e-5)
    torch.testing.assert_close(list(model.buffers()), list(twin.buffers()))
    assert all(debug_unwrap(buffer) is buffer for buffer in model.buffers())
    return twin


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("kind", ROPES)
def test_long_context_rope(kind, training):
    rope = {"rope_type": kind, "rope_theta": 1e4, "original_max_position_embeddings": 8}
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = hf.LlamaConfig(
        **sizes,
        vocab_size=50,
        num_hidden_layers=2,
        initializer_range=0.3,
        max_position_embeddings=8 if kind == "dynamic" else 32,
        rope_parameters=rope | ROPES[kind],
    )
    model = hf.LlamaForCausalLM(config).train(training)
    optimizer = SubspaceUCB(model.parameters())
    for lengths in ([6], [12, 24], [10], [4, 16]):
        parts = [torch.randint(50, (2, length)) for length in lengths]
        check_step(model, optimizer, lambda m: sum(m(x, labels=x).loss for x in parts))  # noqa: B023


class Remembers(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0
        self.register_buffer("cache", torch.zeros(300, 300))

    def forward(self, x):
        self.calls += 1
        result = x + 0.1 * self.calls + self.cache[0, :8]
        self.cache[0, :8] += 0.05
        return result.tanh()


@pytest.mark.parametrize("training", [False, True])
def test_a_buffer_and_the_counter_beside_it(training):
    model = nn.Sequential(nn.Linear(4, 8), Remembers(), nn.Linear(8, 1)).train(training)
    optimizer = SubspaceUCB(model.parameters())
    for size in (8, 12, 8):
        x = torch.randn(size, 4)
        twin = check_step(model, optimizer, lambda m: m(x).square().mean())  # noqa: B023
        assert pickle.loads(pickle.dumps(model[1])).calls == twin[1].calls


class Folds(nn.Linear):
    folded = False

    def forward(self, x):
        if not self.folded:
            self.weight.data, self.folded = 2 * self.weight.data, True
        return super().forward(x)


@pytest.mark.parametrize("kind", [SubspaceUCB, MeZO])
def test_a_conversion_on_first_use_is_made_once(kind):
    model = nn.Sequential(nn.Linear(4, 8), Folds(8, 8).requires_grad_(False), nn.Linear(8, 1))
    start, x = model[1].weight.clone(), torch.randn(8, 4)
    kind(model.parameters()).step(lambda: model(x).square().mean())
    assert torch.equal(model[1].weight, 2 * start)


class Centre(nn.Module):
    """It takes its mean from the first batch, as ActNorm does, and may hold a weight too."""

    def __init__(self, weighted):
        super().__init__()
        self.register_buffer("mean", torch.zeros(4))
        self.weight = nn.Parameter(torch.ones(4), requires_grad=False) if weighted else 1.0
        self.ready = False

    def forward(self, x):
        if not self.ready:
            self.mean.copy_(x.detach().mean(0))
            self.ready = True
        return (x - self.mean) * self.weight


@pytest.mark.parametrize("weighted", [False, True])
def test_a_flag_and_the_buffer_that_it_guards_stay_together(weighted):
    model, x = nn.Sequential(Centre(weighted), nn.Linear(4, 2)), torch.randn(8, 4) + 50
    expected, optimizer = copy.deepcopy(model)(x).square().mean(), SubspaceUCB(model.parameters())
    optimizer.describe(lambda: model(x).square().mean())
    assert not (model[0].ready or model[0].mean.any())
    torch.testing.assert_close(optimizer.step(lambda: model(x).square().mean()), expected.detach())
    assert model[0].ready
    torch.testing.assert_close(model[0].mean, x.mean(0))
