from functools import partial

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import (
    as_matrix,
    flat,
    gradient,
    language_model,
    replay_of,
    token_batch,
    trainable,
)
from torch_subucb._directions import pieces
from torch_subucb._directions.batch import Directions
from torch_subucb._directions.moves import Rounder, move_along
from torch_subucb._directions.sketches import gaussian_sketch
from torch_subucb._directions.whitening import InputStatistics, input_sums
from torch_subucb._forward_mode.slopes import forward_slopes
from torch_subucb._forward_mode.tangents import Tangents
from torch_subucb._hooks.trial import trial_loss


@pytest.fixture
def params():
    shapes = [(300, 260), (7,), (90_000,), (40, 50, 40), ()]
    return {i: torch.randn(shape, dtype=torch.float64) for i, shape in enumerate(shapes)}


def test_algebra_matches_dense_matrices(params):
    a, b = gaussian_sketch(3, params, 0, {}), gaussian_sketch(2, params, 1, {}).restricted([0, 1])
    dense_a, dense_b, c = as_matrix(a, params), as_matrix(b, params), torch.randn(5).double()
    assert a.nbytes < dense_a.nbytes / 20
    torch.testing.assert_close(a.inner(b), dense_a @ dense_b.T)
    torch.testing.assert_close(
        Directions.from_matrix(dense_a, params).inner(b), dense_a @ dense_b.T
    )
    both = Directions.cat([a, b])
    torch.testing.assert_close(
        as_matrix(both.select(2, 4), params), torch.stack([dense_a[2], dense_b[0]])
    )
    step, expected = both.combine(c), c @ torch.cat([dense_a, dense_b])
    assert step.norm() == pytest.approx(expected.norm().item())
    before = flat(params.values())
    move_along(step, params, Rounder(0)).commit(params)
    torch.testing.assert_close(flat(params.values()), before + expected)


def test_factored_directions_are_isotropic():
    params = {0: torch.zeros(300, 260)}
    target = Directions.from_matrix(F.normalize(torch.randn(1, 78_000)), params)
    slopes = gaussian_sketch(2000, params, 0, {}).inner(target)
    assert slopes.square().mean() == pytest.approx(1, abs=0.1)


def test_whitening_inverts_the_second_moment():
    x = (torch.randn(500, 6) * torch.arange(1.0, 7) + 20).double()
    statistics, eye = InputStatistics.from_sums(input_sums(x)), torch.eye(6).double()
    ridge = x.var(0, correction=0).mean() / 3 + 1e-4 * x.square().mean()
    moment = (x.var(0, correction=0) + ridge).diag() + x.mean(0).outer(x.mean(0))
    root = statistics.whiten(eye)
    torch.testing.assert_close(6 * root.T @ root, moment.inverse())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_updates_below_one_ulp_survive(dtype):
    params = {0: torch.ones(600, 500, dtype=dtype)}
    step = Directions.from_matrix(torch.full((1, 300_000), -2e-5), params)
    for seed in range(20):
        move_along(step, params, Rounder(seed)).commit(params)
    assert 1 - params[0].double().mean() == pytest.approx(4e-4, rel=0.03)


@pytest.mark.parametrize("name", ["llama", "gpt2", "mixtral"])
def test_factored_tangents_and_substituted_trials(name, monkeypatch):
    monkeypatch.setattr(pieces, "DENSE_LIMIT", 0)
    wide = {"n_embd": 48} if name == "gpt2" else {"hidden_size": 48, "intermediate_size": 40}
    model, batch = language_model(name, **wide), token_batch(name)
    params, closure = dict(enumerate(trainable(model))), lambda: model(**batch).loss
    drawn = gaussian_sketch(3, params, 0, {})
    batches = [drawn, drawn.combine(torch.randn(3))]
    assert any(isinstance(piece, pieces.Factored) for piece in drawn.pieces.values())
    with replay_of(closure, params.values()) as replay:
        slopes = forward_slopes(replay, 4, partial(Tangents, batches, params), chunk=3)
    expected = as_matrix(Directions.cat(batches), params) @ gradient(closure, trainable(model))[1]
    torch.testing.assert_close(slopes.values, expected, rtol=1e-3, atol=1e-3)

    with replay, torch.no_grad():
        move, before = move_along(batches[1] * 0.01, params, Rounder(0)), flat(model)
        trial = trial_loss(replay, move)
    assert torch.equal(flat(model), before)
    move.commit(params)
    assert trial == closure()
