"""The bandit with a context, against plain float64 references."""

import pytest
import torch
import torch.nn.functional as F

from torch_subucb._bandit.exploration import Option, afford_directions, choose_directions
from torch_subucb._bandit.response import Response
from torch_subucb._constants import STEP


def taught(matrix, steps, known=None, noise=0.0):
    known = known or Response()
    for _ in range(steps):
        arms = torch.randn(16, matrix.shape[1]).double()
        tangents = arms @ matrix.T
        known = known.aged().updated(arms, tangents + noise * torch.randn_like(tangents))
    return known


def agreement(known, matrix):
    c = torch.randn(64, len(matrix)).double()
    return F.cosine_similarity(known.best_arms(c), c @ matrix).mean()


def test_one_update_follows_the_formula():
    arms, turn = torch.randn(5, 7).double(), torch.linalg.qr(torch.randn(9, 7).double()).Q
    known = Response().updated(arms, arms @ turn.T)
    rate = 1 / (7 + 5 + STEP.noise * 7)
    torch.testing.assert_close(known.matrix, rate * turn @ arms.T @ arms)
    assert known.variance == pytest.approx(1 - 5 * rate)
    assert known.aged().variance == pytest.approx(
        known.variance + (1 - known.variance) / STEP.response_memory
    )


@pytest.mark.parametrize("shape", [(24, 12), (8, 32), (16, 16)])
def test_the_best_arm_approaches_the_gradient(shape):
    matrix = torch.randn(shape).double()
    assert agreement(taught(matrix, 60, noise=1.0), matrix) > 0.95


def test_a_residual_writer_needs_one_direction():
    matrix = 3 * torch.eye(256).double()
    assert agreement(taught(matrix, 1), matrix) > 0.999


def test_old_samples_slide_out():
    old, new = torch.randn(2, 12, 8).double()
    assert agreement(taught(new, 100, taught(old, 300)), new) > 0.95


def test_noise_earns_no_trust():
    assert taught(torch.zeros(24, 12).double(), 40, noise=1.0).trust < 0.3


def test_the_explained_share_is_that_of_the_mean_response():
    matrix = torch.randn(16, 16).double() / 4
    shares = [taught(matrix, 200, noise=noise).explained.item() for noise in (0.0, 1.0)]
    assert shares == pytest.approx([1.0, 0.5], abs=0.15)


def test_one_huge_response_spoils_nothing():
    matrix, arms = torch.randn(12, 8).double(), torch.randn(16, 8).double()
    tangents = arms @ matrix.T
    tangents[0] = 1e6
    assert agreement(taught(matrix, 30).updated(arms, tangents), matrix) > 0.95


def test_exploring_goes_where_variance_is():
    options = [Option(Response(99, variance), 64, 16, 0.3) for variance in (0.05, 0.9, 0.05)]
    assert set(choose_directions(options, 4)) == {1}


def test_cheap_layers_do_not_starve_those_that_one_direction_would_teach():
    late = Option(Response(99, 0.9), 64, 16, 0.0)
    early = Option(Response(), 64, 16, 0.4, joins_stream=True)
    absent = Option(Response(), 64, 16, 0.4, joins_stream=True, misses=1)
    assert choose_directions([absent, early, early, late], 2) == [1, 2]
    assert choose_directions([absent, late], 1) == [1]


def test_exploring_keeps_to_its_allowance():
    option, allowance, directions = Option(Response(), 64, 16, 0.94), STEP.first_allowance, 0
    for _ in range(100):
        chosen, allowance = afford_directions([option], allowance)
        directions += len(chosen)
    assert 16 < directions <= STEP.first_allowance + 100 * STEP.allowance
