"""`from_paper` against Algorithm 3 written out with dense matrices."""

import math

import pytest
import torch

from tests.helpers import flat, gradient, language_model, token_batch
from torch_subucb import SubspaceUCB
from torch_subucb._directions.sketches import gaussian_sketch, sketch_matrix
from torch_subucb._directions.streams import derive

D = 9


def f(x):
    return (torch.arange(1, D + 1) * x**2).sum() + (x[1:] * x[:-1]).cos().sum()


def farthest_point(g, shape, tie_break):
    """Maximise gᵀs + ‖s‖_shape over unit s, by bisection in the eigenbasis of `shape`."""
    a, q = torch.linalg.eigh(shape)
    g, top = q.T @ g, a > a[-1] * (1 - 1e-9)
    y = torch.where(top, 0.0, g * a[-1] / (a[-1] - a))
    slack = 1 - ((y - g)[~top] ** 2 / a[~top]).sum()
    if g[top].norm() <= 1e-9 * g.norm() and slack > 0:
        z = (q.T @ tie_break) * top
        y = y + z / z.norm() * (a[-1] * slack).sqrt()
    else:
        low, high = 0.0, (a.sqrt() * g).norm().item()
        for _ in range(200):
            shift = (low + high) / 2
            outside = (a * (g / (a[-1] - a + shift)) ** 2).sum() > 1
            low, high = (shift, high) if outside else (low, shift)
        y = g * (a[-1] + shift) / (a[-1] - a + shift)
    return q @ y / y.norm()


def reference(x, p, ucb, sketch, regulariser=1 / D, averaging=0.8, reading="listing"):
    history, bound = [], None
    for k in range(12):
        point = x.clone().requires_grad_()
        loss, g = gradient(lambda: f(point), [point])  # noqa: B023
        s = sketch(k) if callable(sketch) else sketch_matrix(sketch, p, D, derive(5, k))
        s = s * (p * {"listing": 1 / p, "unit-columns": 1 / D, "prose": 1}[reading]) ** 0.5
        if ucb:
            new = D / (p - 1) * ((s[:-1].T.pinverse() if reading == "prose" else s[:-1]) @ g).norm()
            bound = new if k == 0 else averaging * bound + (1 - averaging) * new
            recent = history[-math.ceil(D / p) - 1 :]
            inverse = (
                torch.eye(D).double() * regulariser + sum(w.T @ w for w, _ in recent)
            ).inverse()
            estimate = inverse @ sum((w.T @ r for w, r in recent), torch.zeros_like(x))
            s[-1] = farthest_point(estimate, bound**2 * regulariser * inverse, s[-1])
            bonus = bound * (regulariser * s[-1] @ inverse @ s[-1]).sqrt()
            history.append((s, s @ g))
        v, alpha = s.pinverse() @ (s @ g), 1.0
        while f(x - alpha * v) >= loss - 1e-8 * alpha * v @ v:
            alpha /= 2
        x = x - alpha * v
        yield x, alpha, (bound.item(), bonus.item()) if ucb else None


@pytest.mark.parametrize("sketch", ["gaussian", "hashing", "haar"])
@pytest.mark.parametrize("ucb", [True, False])
@pytest.mark.parametrize("p", [3, 4])
def test_step_by_step(p, ucb, sketch):
    start = torch.randn(D).double()
    params = [start[:6].view(2, 3).clone().requires_grad_(), start[6:].clone().requires_grad_()]
    optimizer = SubspaceUCB.from_paper(params, directions=p, ucb=ucb, sketch=sketch, seed=5)
    for x, alpha, _ in reference(start, p, ucb, sketch):
        optimizer.step(lambda: f(torch.cat([param.flatten() for param in params])))
        assert optimizer.last_step.step_size == alpha
        torch.testing.assert_close(flat(params), x, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"regulariser": 0.7, "averaging": 0.3}, {"reading": "unit-columns"}, {"reading": "prose"}],
    ids=str,
)
def test_the_rule_for_any_size_step_by_step(options):
    start = torch.randn(D).double()
    x = start.clone().requires_grad_()
    optimizer = SubspaceUCB([x], rule="algorithm-3", directions=3, seed=5, **options)

    def sketch(k):
        return gaussian_sketch(3, {0: x}, derive(5, k), {}).pieces[0].values / 3**0.5

    for expected, alpha, confidence in reference(start, 3, True, sketch, **options):
        optimizer.step(lambda: f(x))
        report = optimizer.last_step
        assert (report.rule, report.step_size) == ("algorithm-3", alpha)
        assert (report.bound, report.bonus) == pytest.approx(confidence, rel=1e-5)
        torch.testing.assert_close(x.detach(), expected, rtol=0, atol=1e-6)


def test_it_moves_every_weight_of_a_model_and_holds_factors():
    model = language_model("llama", hidden_size=320, intermediate_size=320, vocab_size=300)
    before = [param.detach().clone() for param in model.parameters()]
    optimizer, sizes = SubspaceUCB(model.parameters(), rule="algorithm-3", window=2), []
    for step in range(8):
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
        assert optimizer.last_step.new_loss < optimizer.last_step.loss
        sizes.append(optimizer.describe().state_bytes)
    assert not any(map(torch.equal, before, model.parameters()))
    assert sizes[-1] == sizes[-2] < 12 * flat(model).nbytes / 4
    assert not optimizer.describe().untrained


@pytest.mark.parametrize("rule", ["by-example", "shared", "deterministic"])
def test_a_pinned_rule_stays_on_a_repeated_batch(rule):
    model, batch = language_model("llama"), token_batch("llama")
    optimizer, norm = SubspaceUCB(model.parameters(), rule=rule), model.model.norm.weight.clone()
    for _ in range(10):
        optimizer.step(lambda: model(**batch).loss)
        assert optimizer.last_step.rule == optimizer.describe().rule == rule
    assert rule == "shared" or torch.equal(norm, model.model.norm.weight) == (rule == "by-example")


def test_the_default_keeps_its_rule_on_a_repeated_batch():
    model, batch = language_model("llama"), token_batch("llama")
    (optimizer := SubspaceUCB(model.parameters())).step(lambda: model(**batch).loss)
    assert optimizer.last_step.rule == optimizer.describe().rule == "by-example"
    assert set(optimizer.last_step.explored) <= set(optimizer.describe().trained)
    assert optimizer.last_step.explored
    for _ in range(4):
        optimizer.step(lambda: model(**batch).loss)
        assert optimizer.last_step.rule == "by-example"


def test_a_rule_that_cannot_serve_is_refused():
    x = torch.ones(3, requires_grad=True)
    with pytest.raises(ValueError, match="linear output layer"):
        SubspaceUCB([x], rule="by-example").step(lambda: x.square().sum())
    with pytest.raises(ValueError, match="need rule="):
        SubspaceUCB([x], regulariser=1.0)


@pytest.mark.parametrize("build", [SubspaceUCB, SubspaceUCB.from_paper])
def test_random_only_sees_the_same_columns(build):
    slopes = []
    for ucb in (True, False):
        x = torch.zeros(D).double().requires_grad_()
        optimizer = build([x], directions=3, ucb=ucb, seed=1)
        for _ in range(4):
            optimizer.step(lambda: x @ torch.arange(D).double())  # noqa: B023
        slopes.append(optimizer.last_step.slopes)
    assert slopes[0][:2] == pytest.approx(slopes[1][:2])
    assert slopes[0][2] != pytest.approx(slopes[1][2])


@pytest.mark.parametrize("build", [SubspaceUCB, SubspaceUCB.from_paper])
@pytest.mark.parametrize("directions", [1, [1, 4, 2], 20])
def test_any_number_of_directions(build, directions):
    x = torch.ones(D).double().requires_grad_()
    optimizer = build([x], directions=directions, seed=0)
    sizes = []
    for _ in range(120):
        optimizer.step(lambda: (torch.arange(1, D + 1) * (x - 0.1) ** 2).sum())
        sizes.append(len(optimizer.last_step.slopes))
        if optimizer.last_step.loss < 1e-3:
            break
    assert optimizer.last_step.loss < 1e-3
    assert sizes[:3] == (directions if isinstance(directions, list) else [directions] * 3)
