"""Each baseline against its published update rule."""

import pytest
import torch

from tests.helpers import flat, gradient
from torch_subucb._directions.streams import derive
from torch_subucb.baselines import AGZO, FZOO, LOZO, ForwardGradient, MeZO, SubZero
from torch_subucb.baselines._seeded import draw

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
        return (losses - f(x)) @ u / (8 * losses.std(correction=0))

    assert_follows(FZOO, estimate)


def low_rank_steps(build, shape, steps, **options):
    """By step on a linear loss: the direction of its trials, and its move over -lr · slope."""
    w, g = torch.zeros(shape).double().requires_grad_(), torch.randn(shape).double()
    optimizer, directions, moves = build([w], lr=LR, eps=EPS, seed=3, **options), [], []
    for _ in range(steps):
        start, points = w.detach().clone(), []

        def closure(points=points):
            points.append(w * 1)
            return (points[-1] * g).sum()

        optimizer.step(closure)
        del points[:-2]  # SubZero's first step also looks at the closure
        torch.testing.assert_close(points[0] - start, start - points[1])
        directions.append((points[0] - start) / EPS)
        moves.append((start - w.detach()) / (LR * (directions[-1] * g).sum()))
    return torch.stack(directions), torch.stack(moves)


def rank_of(matrix):
    return torch.linalg.matrix_rank(matrix, rtol=1e-6).item()


def test_lozo_keeps_its_right_factor_for_an_interval():
    z, moves = low_rank_steps(LOZO, (20, 30), 200, rank=3, interval=4)
    torch.testing.assert_close(moves, z / 3)
    assert [rank_of(z[:n].flatten(0, 1)) for n in (1, 4, 5)] == [3, 3, 6]
    assert rank_of(z[:4].mT.flatten(0, 1)) == 12
    assert z.square().mean() == pytest.approx(3, rel=0.1)


def test_subzero_keeps_both_factors_for_an_interval():
    z, moves = low_rank_steps(SubZero, (20, 30), 200, rank=3, interval=4)
    torch.testing.assert_close(moves, z)
    for side in (z, z.mT):
        assert [rank_of(side[:n].flatten(0, 1)) for n in (1, 4, 5)] == [3, 3, 6]
    assert rank_of(z[:4].flatten(1)) == 4
    assert z.square().mean() == pytest.approx(1, rel=0.1)


def test_subzero_reshapes_a_narrow_matrix():
    z, _ = low_rank_steps(SubZero, (2, 72), 1, rank=3)
    assert rank_of(z.view(12, 12)) == 3


@pytest.mark.parametrize(("name", "shape"), [("lora_A", (12, 12)), ("proj", (8, 18))])
def test_subzero_reshapes_every_adapter_and_no_whole_weight(name, shape):
    model = torch.nn.Sequential()
    model.add_module(name, torch.nn.Linear(18, 8, bias=False).double())
    before = flat(model)
    SubZero(model.parameters(), lr=0.1, rank=2).step(lambda: model(before[:18]).sum())
    assert rank_of((flat(model) - before).view(shape)) == 2


@pytest.mark.parametrize("build", [LOZO, SubZero])
def test_low_rank_methods_move_vectors_as_mezo_does(build):
    assert_follows(build, two_point)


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


@pytest.mark.parametrize("transposed", [False, True])
def test_agzo_moves_along_the_leading_directions_of_all_micro_batches(transposed):
    from transformers.pytorch_utils import Conv1D

    layer = (Conv1D(4, 6) if transposed else torch.nn.Linear(6, 4)).double()
    x = torch.randn(50, 6).double() * torch.tensor([0.1, 9, 0.1, 0.1, 5, 0.1])
    before = flat(layer)

    def closure():
        return sum(layer(part).sum() for part in x.split(25))

    slopes = gradient(closure, list(layer.parameters()))[1]
    (optimizer := AGZO(layer.parameters(), lr=0.1, rank=2)).step(closure)
    direction = (before - flat(layer)) / 0.1 / optimizer.last_step.slopes[0]
    assert optimizer.last_step.slopes[0] == pytest.approx((slopes @ direction).item())
    assert optimizer.last_step.calls == 2
    change = direction[:24].view(6, 4).T if transposed else direction[:24].view(4, 6)
    rest = torch.linalg.svd(x).Vh[2:]
    assert (change @ rest.T).norm() < 1e-3 * change.norm()
