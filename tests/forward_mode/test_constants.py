"""Stop-gradients mean what they mean to backprop, in the slopes and in the line search."""

import pytest
import torch
import torch.nn.functional as F

from tests.forward_mode.test_models import assert_matches_backprop
from tests.helpers import flat, language_model, mlp, regression, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB


def under(context):
    def target(model, x):
        with context():
            result = model(x)
        return result.clone()

    return target


TARGETS = {
    "no_grad": under(torch.no_grad),
    "inference_mode": under(torch.inference_mode),
    "set_grad_enabled": under(lambda: torch.set_grad_enabled(False)),
    "detach": lambda model, x: model(x).detach(),
    "data": lambda model, x: model(x).data,
    "detach_": lambda model, x: model(x).detach_(),
    "tolist": lambda model, x: torch.tensor(model(x).tolist()).double(),
}


@pytest.mark.parametrize("kind", TARGETS)
def test_slopes(kind):
    model, x = mlp(torch.float64), torch.randn(8, 5).double()
    assert_matches_backprop(
        lambda: F.mse_loss(model(x), 2 * TARGETS[kind](model, x)), trainable(model)
    )


@pytest.mark.parametrize("kind", TARGETS)
def test_the_step_is_the_one_for_a_constant(kind):
    def after(inside):
        torch.manual_seed(0)
        model = mlp(torch.float64)
        optimizer = SubspaceUCB(model.parameters())
        for x in torch.randn(4, 8, 5).double():
            fixed = model(x).detach()
            optimizer.step(
                lambda: F.mse_loss(model(x), 1 + (TARGETS[kind](model, x) if inside else fixed))  # noqa: B023
            )
            assert optimizer.last_step.accepted
        return flat(model)

    torch.testing.assert_close(after(inside=True), after(inside=False), rtol=0, atol=1e-5)


def test_a_ratio_whose_value_is_constant_trains():
    model = language_model("llama", initializer_range=0.2)
    optimizer, held_out = SubspaceUCB(model.parameters()), token_batch("llama", 99, 32)
    before = model(**held_out).loss

    def surrogate(batch):
        logp = -model(**batch).loss
        return -(logp - logp.detach()).exp()

    for step in range(12):
        optimizer.step(lambda: surrogate(token_batch("llama", step, 8)))  # noqa: B023
    assert model(**held_out).loss < 0.7 * before


def test_a_closure_wholly_under_no_grad_takes_the_usual_step():
    def after(wrap):
        torch.manual_seed(0)
        model = mlp(torch.float64)
        optimizer = SubspaceUCB(model.parameters())
        for step in range(4):
            optimizer.step(wrap(regression(model, step)))
        return flat(model)

    torch.testing.assert_close(after(torch.no_grad()), after(lambda closure: closure))


def test_dora_s_slopes():
    model = with_lora(language_model("llama").double(), use_dora=True, init_lora_weights=False)
    assert_matches_backprop(lambda: model(**token_batch("llama")).loss, trainable(model))
