"""SS-POUNDers and its parts."""

from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from benchmarks.problems import more_wild
from torch_subucb import least_squares
from torch_subucb.solvers._quadratic import interpolate
from torch_subucb.solvers._subspace import Subspace
from torch_subucb.solvers._trust_region import minimise_in_box

PROBLEMS = more_wild.problems()
PUBLISHED = Path(__file__).parents[3] / "shared/data/more_wild/start_values.dat"


@pytest.mark.skipif(not PUBLISHED.exists(), reason="BenDFO's start values are not at hand")
def test_more_wild_against_the_published_values():
    rows = [row for row in map(str.split, PUBLISHED.read_text().splitlines()) if "smooth" in row]
    for (function, x), row in zip(PROBLEMS.values(), rows, strict=True):
        r = function(x)
        found = [len(x), len(r), r @ r, abs(np.sin(r).sum())]
        assert found == pytest.approx(list(map(float, row[2:6])), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("variant", ["ucb+random", "ucb", "random", "full"])
@pytest.mark.parametrize("name", ["rosenbrock-2", "helical_valley-3", "bard-3"])
def test_variants_reach_the_minimum(variant, name):
    problem = more_wild.rotated(PROBLEMS[name], 8, seed=0)
    result = least_squares(*problem, variant=variant)
    assert result.cost == pytest.approx(scipy.optimize.least_squares(*problem).cost, abs=1e-6)
    assert np.array_equal(result.residuals, problem[0](result.x))


def test_a_hidden_subspace_is_found_before_a_full_model_could_be_built():
    function, start = more_wild.rotated(PROBLEMS["powell_singular-4"], 1000, seed=0)
    assert least_squares(function, start, 200).fun < 1e-2 * np.square(function(start)).sum()


def test_the_ucb_variant_is_deterministic():
    problem = more_wild.rotated(PROBLEMS["bard-3"], 10, seed=0)
    a, b = (least_squares(*problem, 40, variant="ucb", seed=seed) for seed in (0, 1))
    assert np.array_equal(a.history["x"], b.history["x"])


def test_residuals_must_keep_their_shape():
    with pytest.raises(ValueError, match="3 values, and 2 before"):
        least_squares(lambda x: np.ones(2 + x.any()), np.zeros(2))


@pytest.mark.parametrize("seed", range(5))
def test_the_subspace_is_a_qr_factorisation(seed):
    vectors, subspace = np.random.default_rng(seed).normal(size=(4, 9)), Subspace(9, 9)
    assert all(subspace.insert(vector, 1e-3) for vector in vectors)
    assert not subspace.insert(vectors.sum(0), 1e-3)
    q, r = np.linalg.qr(vectors.T)
    assert np.allclose(subspace.basis, (q * np.sign(r.diagonal())).T)


@pytest.mark.parametrize("seed", range(5))
def test_models_have_the_least_frobenius_norm(seed):
    stream, k = np.random.default_rng(seed), 4
    points, changes = stream.normal(size=(2 * k, k)), stream.normal(size=(2 * k, 3))
    points[:k] = np.tril(points[:k]) + 3 * np.eye(k)
    models = interpolate(points, changes)
    # Dense: the least-norm Hessian among those whose misfit a linear term can absorb.
    features = np.einsum("pi,pj->pij", points, points).reshape(2 * k, -1) / 2
    off_linear = np.eye(2 * k) - points @ np.linalg.pinv(points)
    hessians = np.linalg.pinv(off_linear @ features, rcond=1e-10) @ off_linear @ changes
    for output, weights in enumerate(np.eye(3)):
        assert np.allclose(models.hessian(weights).ravel(), hessians[:, output])
    assert np.allclose(points @ models.jacobian.T + features @ hessians, changes)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("hard", [False, True])
def test_the_trust_region_step_is_a_global_minimum(seed, hard):
    stream = np.random.default_rng(seed)
    vectors = np.linalg.qr(stream.normal(size=(5, 5)))[0]
    values = np.sort(stream.normal(size=5)) + seed % 3
    hessian = vectors * values @ vectors.T
    gradient = vectors[:, int(hard) :] @ stream.normal(size=5 - hard) * 10.0 ** -(seed % 2)
    z = minimise_in_box(gradient, hessian, None, -np.inf, np.inf)
    multiplier = -z @ (hessian @ z + gradient)  # the conditions of Moré and Sorensen
    assert z @ z <= 1 + 1e-9
    assert np.allclose(hessian @ z + multiplier * z, -gradient, atol=1e-7)
    assert multiplier >= max(-values[0], 0) - 1e-7
    assert abs(multiplier * (1 - z @ z)) < 1e-7
