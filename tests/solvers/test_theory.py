"""The paper's lemmas and its regret theorem, on random instances run by the solvers themselves."""

import numpy as np
import pytest
import torch

from torch_subucb import minimize
from torch_subucb._bandit.window import Window, least_squares_coefficients
from torch_subucb._directions.sketches import SKETCHES, sketch_matrix
from torch_subucb.solvers import Diagnostics, alignment
from torch_subucb.solvers._arm import to_directions, to_rows

D, SEEDS = 8, range(5)


class Instance:
    """f = ½ ‖A x‖² + Σ sin xᵢ, which is not convex."""

    def __init__(self, seed):
        stream = np.random.default_rng(seed)
        self.matrix, self.start = stream.normal(size=(D, D)) / 2, 3 * stream.normal(size=D)
        self.lipschitz = np.linalg.norm(self.matrix, 2) ** 2 + 1

    def value(self, x):
        return np.square(self.matrix @ x).sum() / 2 + np.sin(x).sum()

    def gradient(self, x):
        return self.matrix.T @ self.matrix @ x + np.cos(x)

    def iterations(self, method, **options):
        found = []
        jvp, keep = (
            (lambda x, v: self.gradient(x) @ v),
            (lambda intermediate_result: found.append(intermediate_result)),
        )
        minimize(self.value, self.start, method, jvp, callback=keep, **options)
        return found

    def linear_ucb(self, regulariser, window):
        """The directions and gradients of Algorithm 2, and the gradient where it ends."""
        steps = self.iterations(
            "linear-ucb",
            step_size=0.01 / self.lipschitz,
            gradient_bound=lambda x: np.linalg.norm(self.gradient(x)),
            regulariser=regulariser,
            window=window,
            maxiter=60,
        )
        points = [*(step.origin for step in steps), steps[-1].x]
        return np.vstack([s.directions for s in steps]), np.array(list(map(self.gradient, points)))


def covariance(directions, k, regulariser, window):
    held = directions[max(k - window - 1, 0) : k]
    return regulariser * np.eye(D) + held.T @ held


@pytest.mark.parametrize("seed", SEEDS)
def test_sufficient_decrease(seed):
    """With σ = 1/2 every α ≤ 1/L passes, so a step gains at least β/(2L) ‖P∇f‖²."""
    f = Instance(seed)
    for step in f.iterations("random-subspace", directions=2, seed=seed, maxiter=30):
        g = f.gradient(step.origin)
        captured = alignment(step.directions, g) ** 2 * (g @ g)
        assert f.value(step.origin) - step.fun >= 0.5 / (2 * f.lipschitz) * captured


@pytest.mark.parametrize("seed", SEEDS)
def test_projection_lemma(seed):
    rows = np.random.default_rng(seed).normal(size=(4, D))
    sketch = to_directions(rows[:3])

    def projected(g):
        c = least_squares_coefficients(sketch, torch.from_numpy(rows[:3] @ g))
        return to_rows(sketch.combine(c))[0]

    share = np.linalg.norm(projected(rows[3])) / np.linalg.norm(rows[3])
    assert share == pytest.approx(alignment(rows[:3], rows[3]))
    assert share < 1
    assert np.allclose(projected(rows[0] - rows[2]), rows[0] - rows[2])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("regulariser", "window"), [(1 / D, 4), (1.0, 20)])
def test_gradient_error_lemma(seed, regulariser, window):
    directions, gradients = Instance(seed).linear_ucb(regulariser, window)
    drift, memory = np.linalg.norm(np.diff(gradients, axis=0), axis=1), Window()
    probes = np.random.default_rng(seed).normal(size=(50, D))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    for k, s in enumerate(directions, start=1):
        memory.add(to_directions(s[None]), torch.tensor([s @ gradients[k - 1]]), keep=window + 1)
        error = gradients[k] - to_rows(memory.estimate(regulariser))[0]
        inverse = np.linalg.inv(covariance(directions, k, regulariser, window))
        widths = np.sqrt(regulariser * (probes @ inverse * probes).sum(1))
        bias = np.sqrt(D * (window + 1) / regulariser) * drift[max(k - window - 1, 0) : k].sum()
        assert (np.abs(probes @ error) <= bias + np.linalg.norm(gradients[k]) * widths).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("regulariser", "window"), [(1.0, 5), (1.0, 30), (4.0, 10)])
def test_potential_lemma(seed, regulariser, window):
    directions, _ = Instance(seed).linear_ucb(regulariser, window)
    total = sum(
        s @ np.linalg.solve(covariance(directions, k, regulariser, window), s)
        for k, s in enumerate(directions)
    )
    assert total <= 2 * len(directions) * D / window * np.log1p(window / (regulariser * D))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("window", [2, 20])
def test_regret_theorem(seed, window):
    directions, gradients = Instance(seed).linear_ucb(1.0, window)
    norms, steps = np.linalg.norm(gradients[:-1], axis=1), len(directions)
    regret = (norms - (directions * gradients[:-1]).sum(1)).sum()
    variation = np.linalg.norm(np.diff(gradients, axis=0), axis=1).sum()
    learning = np.sqrt(8 * D * (norms @ norms) / window * np.log1p(window / D) * steps)
    assert regret <= 2 * window * np.sqrt(D * (window + 1)) * variation + learning
    if window > D:  # the bound is loose, so check too that a random direction does worse
        assert regret < 0.5 * norms.sum()


@pytest.mark.parametrize("kind", SKETCHES)
@pytest.mark.parametrize("gradient", [np.ones(100) / 10, np.eye(100)[0]], ids=["dense", "sparse"])
def test_sketches_are_well_aligned(kind, gradient):
    sketches = [sketch_matrix(kind, 24, 100, seed).numpy() for seed in range(200)]
    kept = np.array([np.square(sketch @ gradient).sum() for sketch in sketches])
    assert kept.mean() == pytest.approx(1, abs=0.07)
    assert (kept >= 0.5).mean() > 0.94
    assert max(np.linalg.norm(sketch, 2) ** 2 for sketch in sketches) < 3 * 100 / 24


def test_diagnostics():
    f = Instance(0)
    full, single = Diagnostics(f.gradient), Diagnostics(f.gradient)
    for directions, callback in ((D, full), (1, single)):
        minimize(
            f.value, f.start, "random-subspace", directions=directions, callback=callback, maxiter=9
        )
    assert np.allclose(full.alignment, 1)
    assert full.dynamic_regret[-1] == pytest.approx(0, abs=1e-9)
    first = np.linalg.norm(f.gradient(f.start)) * (1 - single.alignment[0])
    assert single.dynamic_regret[0] == pytest.approx(first)
    assert (np.diff(single.dynamic_regret) > 0).all()
