"""The bandit with a context, against plain float64 references."""

from itertools import pairwise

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
        known.variance + STEP.drift * (1 - known.variance)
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


def test_exploring_goes_where_variance_is_and_dies_down():
    options = [Option(Response(99, variance), 64, 16, 0.3) for variance in (0.05, 0.9, 0.05)]
    assert set(choose_directions(options, 4)) == {1}
    counts = [
        len(choose_directions([Option(Response(99, variance), 64, 16, 0.3)], 4))
        for variance in (1, 0.3, 0.08, 0.01)
    ]
    assert all(a >= b for a, b in pairwise(counts))
    assert (counts[0], counts[-1]) == (4, 0)


def test_wide_layers_are_explored_with_small_batches_until_they_are_half_known():
    def count(variance):
        return len(choose_directions([Option(Response(8, variance), 8192, 2, 0.1)] * 20, 4))

    assert [count(variance) for variance in (0.999, 0.6, 0.4)] == [4, 4, 0]


def test_cheap_layers_do_not_starve_those_that_one_direction_would_teach():
    late = Option(Response(99, 0.9), 64, 16, 0.0)
    early = Option(Response(), 64, 16, 0.4, joins_stream=True)
    absent = Option(Response(variance=0.9), 64, 16, 0.4, joins_stream=True)
    assert choose_directions([absent, early, early, late], 2) == [1, 2]
    assert choose_directions([absent, late], 1) == [1]


def test_exploring_keeps_to_its_allowance():
    option, allowance, directions = Option(Response(), 64, 16, 0.94), STEP.first_allowance, 0
    for _ in range(100):
        chosen, allowance = afford_directions([option], allowance)
        directions += len(chosen)
    assert 30 < directions <= STEP.first_allowance + 100 * STEP.allowance
