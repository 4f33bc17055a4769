"""Custom autograd functions with no forward-mode rule."""

import numpy as np
import pytest
import torch
import transformers as hf
from torch import nn

from tests.helpers import gradient, language_model, token_batch, trainable
from tests.optimizer.test_formulations import FusedHead, NumpyCrossEntropy, hidden
from tests.oracle.test_models import assert_matches_backprop
from torch_subucb import ForwardModeError, SubspaceUCB, directional_derivatives


class Scaled(torch.autograd.Function):
    """The identity, whose `backward` is true only for a factor of 1."""

    @staticmethod
    def forward(ctx, x, factor):
        ctx.factor = factor
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.factor * gradient, None


def test_a_true_backward_is_followed_and_a_surrogate_is_refused_by_name():
    first, second, x = (
        nn.Linear(3, 4).double(),
        nn.Linear(4, 1).double(),
        torch.randn(5, 3).double(),
    )
    params = [*first.parameters(), *second.parameters()]
    assert_matches_backprop(lambda: second(Scaled.apply(first(x), 1.0)).sum(), params)
    with pytest.raises(ForwardModeError, match="`Scaled`"):
        SubspaceUCB(params).step(lambda: second(Scaled.apply(first(x), -1.0)).sum())
    assert_matches_backprop(lambda: Scaled.apply(second(first(x)), -1.0).sum(), params)


@pytest.mark.parametrize("fused", [False, True])
def test_a_function_after_the_last_hidden_layer_keeps_its_backward(fused):
    model, (x, y) = language_model("llama").double(), torch.randint(3, 50, (2, 3, 4))

    def closure():
        h = hidden(model, x).flatten(0, 1)
        if fused:
            return FusedHead.apply(h, model.lm_head.weight, y.flatten()).mean()
        return NumpyCrossEntropy.apply(model.lm_head(h), y.flatten()).mean()

    assert_matches_backprop(closure, trainable(model))


def test_bloom():
    model = (
        hf.BloomForCausalLM(hf.BloomConfig(vocab_size=50, hidden_size=16, n_head=2)).eval().double()
    )
    assert_matches_backprop(lambda: model(**token_batch("llama")).loss, trainable(model))


def test_experts_on_a_device_with_no_grouped_product(monkeypatch):
    pytest.importorskip("transformers.integrations.moe")
    monkeypatch.setattr("transformers.integrations.moe._can_use_grouped_mm", lambda *_: False)
    model = language_model("mixtral", experts_implementation="grouped_mm")
    closure = lambda: model(**token_batch("mixtral")).loss  # noqa: E731
    assert_matches_backprop(closure, trainable(model))
    optimizer = SubspaceUCB(model.parameters())
    losses = [optimizer.step(closure) for _ in range(4)]
    assert losses[-1] < losses[0]


class Thrifty(torch.autograd.Function):
    """a · sin b, whose `backward` writes its gradients over its inputs, as Liger's kernels do."""

    @staticmethod
    def forward(ctx, a, b):
        ctx.save_for_backward(a, b)
        return torch.from_numpy(a.detach().numpy() * np.sin(b.detach().numpy()))

    @staticmethod
    def backward(ctx, gradient):
        a, b = (x.detach().numpy() for x in ctx.saved_tensors)
        a[:], b[:] = gradient.numpy() * np.sin(b), gradient.numpy() * a * np.cos(b)
        return torch.from_numpy(a), torch.from_numpy(b)


@pytest.mark.filterwarnings("ignore:.*difference")
def test_a_backward_may_overwrite_what_was_saved_for_it():
    first, second = nn.Linear(3, 8).double(), nn.Linear(3, 8).double()
    params, x = [first.weight, second.weight], torch.randn(5, 3).double()
    true = gradient(lambda: (first(x) * second(x).sin()).square().sum(), params)
    found = directional_derivatives(
        lambda: Thrifty.apply(first(x), second(x)).square().sum(), params, torch.eye(48).double()
    )
    torch.testing.assert_close(found[1], true[1], rtol=1e-4, atol=1e-6)
