"""Each baseline against its published update rule."""

import pytest
import torch

from tests.helpers import gradient
from torch_subucb._directions.seeded import draw
from torch_subucb._directions.streams import derive
from torch_subucb.baselines import FZOO, ForwardGradient, MeZO

LR, EPS, DECAY = 0.01, 1e-3, 0.1


def f(x):
    return (x**4).sum() + x[0] * x[1]


def assert_follows(build, estimate, update=torch.optim.SGD, **options):
    """`estimate(x, seed)` is the published gradient estimate, fed to a stock optimizer."""
    x = torch.randn(6).double().requires_grad_()
    twin = x.detach().clone()
    optimizer = build([x], lr=LR, weight_decay=DECAY, seed=3)
    reference = update([twin], lr=LR, weight_decay=DECAY, **options)
    for step in range(5):
        optimizer.step(lambda: f(x))
        twin.grad = estimate(twin, derive(3, step))
        reference.step()
        torch.testing.assert_close(x.detach(), twin)


def two_point(x, seed):
    z = draw(seed, 0, x, rademacher=False)
    return z * (f(x + EPS * z) - f(x - EPS * z)) / (2 * EPS)


def test_mezo():
    assert_follows(MeZO, two_point)


def test_mezo_with_momentum():
    assert_follows(lambda *a, **k: MeZO(*a, momentum=0.9, **k), two_point, momentum=0.9)


def test_mezo_with_adam():
    assert_follows(lambda *a, **k: MeZO(*a, variant="adam", **k), two_point, torch.optim.Adam)


def test_fzoo():
    def estimate(x, seed):
        u = torch.stack([draw(derive(seed, i), 0, x, rademacher=True) for i in range(8)])
        losses = torch.stack([f(x + EPS * row) for row in u])
        return (losses - f(x)) @ u / (8 * losses.std())

    assert_follows(FZOO, estimate)


def test_forward_gradient():
    def estimate(x, seed):
        v, point = draw(seed, 0, x, rademacher=False), x.clone().requires_grad_()
        return v * (v @ gradient(lambda: f(point), [point])[1])

    assert_follows(ForwardGradient, estimate)


@pytest.mark.parametrize("rademacher", [False, True])
def test_draws_are_standard_and_independent_across_tensors(rademacher):
    a, b = (draw(0, index, torch.empty(64_000), rademacher=rademacher) for index in range(2))
    assert a.view(-1, 64).mean(0).abs().max() < 0.15
    assert a.square().mean() == pytest.approx(1, abs=0.03)
    assert (a * b).mean().abs() < 0.02
    assert (a.abs() == 1).all() == rademacher
