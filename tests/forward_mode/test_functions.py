"""Custom autograd functions with no forward-mode rule."""

import pytest
import torch
import transformers as hf
from torch import nn

from tests.forward_mode.test_models import assert_matches_backprop
from tests.helpers import language_model, token_batch, trainable
from tests.optimizer.test_formulations import FusedHead, NumpyCrossEntropy, hidden
from torch_subucb import ForwardModeError, SubspaceUCB


class Scaled(torch.autograd.Function):
    """The identity, whose `backward` is true only for a factor of 1."""

    @staticmethod
    def forward(ctx, x, factor):
        ctx.factor = factor
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.factor * gradient, None


def test_tangents_follow_a_function_s_forward_and_say_so():
    first, second, x = (
        nn.Linear(3, 4).double(),
        nn.Linear(4, 1).double(),
        torch.randn(5, 3).double(),
    )
    params = [*first.parameters(), *second.parameters()]
    assert_matches_backprop(lambda: second(Scaled.apply(first(x), 1.0)).sum(), params)
    with pytest.warns(UserWarning, match="`Scaled` has no `jvp`"):
        SubspaceUCB(params).step(lambda: second(Scaled.apply(first(x), -1.0)).sum())


@pytest.mark.parametrize("fused", [False, True])
def test_a_loss_that_only_has_a_backward_is_refused_along_parameters(fused):
    model, (x, y) = language_model("llama").double(), torch.randint(3, 50, (2, 3, 4))

    def closure():
        h = hidden(model, x).flatten(0, 1)
        if fused:
            return FusedHead.apply(h, model.lm_head.weight, y.flatten()).mean()
        return NumpyCrossEntropy.apply(model.lm_head(h), y.flatten()).mean()

    with pytest.raises(ForwardModeError, match=r"`(FusedHead|NumpyCrossEntropy)`.*register_rule"):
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
