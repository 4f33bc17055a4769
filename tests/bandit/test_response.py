"""The bandit with a context, against plain float64 references."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

from torch_subucb._bandit.response import Response, Samples, _trust
from torch_subucb._constants import STEP


def taught(matrix, steps, known=None, noise=0.0, mix=None):
    known = known or Response()
    for _ in range(steps):
        pushes = torch.randn(16, matrix.shape[1]).double()
        pushes = pushes if mix is None else pushes @ mix
        tangents = pushes @ matrix.T
        known = replace(known, age=known.age + 1, directions=known.directions + 1)
        known = known.updated(Samples(pushes, tangents + noise * torch.randn_like(tangents)))
    return known


def agreement(known, matrix):
    c = torch.randn(64, len(matrix)).double()
    return F.cosine_similarity(known.best_arms(c, c), c @ matrix).mean()


@pytest.mark.parametrize("rows", [5, 30])
def test_one_update_is_a_ridge_regression(rows):
    pushes = F.normalize(torch.randn(rows, 7).double()) * 7**0.5
    tangents = pushes @ torch.linalg.qr(torch.randn(9, 7).double()).Q.T
    known = Response().updated(Samples(3 * pushes, 3 * tangents))
    gram = pushes.T @ pushes + STEP.prior * 7 * torch.eye(7)
    torch.testing.assert_close(known.matrix, tangents.T @ pushes @ gram.inverse())
    assert known.samples == rows


@pytest.mark.parametrize("shape", [(24, 12), (8, 32), (16, 16)])
def test_the_best_arm_approaches_the_gradient(shape):
    matrix = torch.randn(shape).double()
    assert agreement(taught(matrix, 60, noise=1.0), matrix) > 0.95


def test_pushes_need_not_be_white():
    """A later sublayer's are the stream's tangents."""
    matrix, mix = torch.randn(16, 16).double(), torch.eye(16) + 0.15 * torch.randn(16, 16)
    assert agreement(taught(matrix, 100, mix=mix.double()), matrix) > 0.9


def test_a_residual_writer_needs_one_direction():
    matrix = 3 * torch.eye(256).double()
    assert agreement(taught(matrix, 1), matrix) > 0.999


def test_the_matrix_learns_only_what_the_residual_path_leaves():
    pushes, by_token = torch.randn(16, 8).double(), 1 + torch.rand(16, 8).double() / 2
    known = Response().updated(Samples(pushes, 2 * by_token * pushes, by_token * pushes))
    assert known.gain == pytest.approx(2)
    assert known.explained == pytest.approx(1)
    assert known.matrix.abs().max() < 1e-12
    torch.testing.assert_close(known.best_arms(pushes, by_token * pushes), 2 * by_token * pushes)


def test_old_samples_slide_out():
    old, new = torch.randn(2, 12, 8).double()
    assert agreement(taught(new, 150, taught(old, 300)), new) > 0.95


def test_noise_earns_no_trust():
    known = taught(torch.zeros(24, 12).double(), 40, noise=1.0)
    assert _trust(known.tests, known.matrix) < 0.3


def test_the_explained_share_is_that_of_the_mean_response():
    matrix = torch.randn(16, 16).double() / 4
    shares = [taught(matrix, 200, noise=noise).explained.item() for noise in (0.0, 1.0)]
    assert shares == pytest.approx([1.0, 0.5], abs=0.15)


def test_one_huge_response_spoils_nothing():
    matrix, pushes = torch.randn(12, 8).double(), torch.randn(16, 8).double()
    tangents = pushes @ matrix.T
    tangents[0] = 1e6
    assert agreement(taught(matrix, 30).updated(Samples(pushes, tangents)), matrix) > 0.95
