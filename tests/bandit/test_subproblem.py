import pytest
import torch
import torch.nn.functional as F

from tests.helpers import as_matrix
from torch_subucb._bandit.window import Window
from torch_subucb._directions.batch import Directions


def solve(w, r, regulariser, bound):
    """The window's choice, and the dense objective it should maximise."""
    d = w.shape[1]
    params = {0: torch.zeros(d, dtype=torch.float64)}
    window = Window()
    window.add(Directions.from_matrix(w, params), r, keep=1)
    explorer = Directions.from_matrix(torch.randn(1, d), params)
    chosen = window.choose(explorer, regulariser=regulariser, bound=bound, dimension=d)
    inverse = torch.linalg.inv(regulariser * torch.eye(d).double() + w.T @ w)
    g = inverse @ w.T @ r

    def objective(s):
        return s @ g + regulariser**0.5 * bound * ((s @ inverse) * s).sum(-1).sqrt()

    return as_matrix(chosen, params)[0], objective


def random_case(d, seed):
    torch.manual_seed(seed)
    count = int(torch.randint(1, 2 * d + 1, ()))
    w, r = torch.randn(count, d).double(), torch.randn(count).double()
    if seed % 4 == 0:
        w[-1] = w[0]
    regulariser, bound = (10 ** (4 * torch.rand(2) - 2)).tolist()
    return w, r * (seed % 7 != 0), regulariser, bound


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("d", [1, 2, 3])
def test_no_point_of_the_sphere_is_better(d, seed):
    s, objective = solve(*random_case(d, seed))
    assert s.norm() == pytest.approx(1)
    assert objective(s) >= objective(F.normalize(torch.randn(20_000, d).double())).max() - 1e-10


@pytest.mark.parametrize("seed", range(12))
def test_projected_gradient_does_no_better(seed):
    s, objective = solve(*random_case(12, seed))
    points = 0.01 * F.normalize(torch.randn(8, 12).double())
    for _ in range(200):
        ascent = torch.func.grad(lambda p: objective(p).sum())(points)
        points = F.normalize(points + 10 * F.normalize(ascent))
    assert objective(points).max() - 1e-10 <= objective(s) <= objective(points).max() * 1.01


def test_hard_case_is_the_least_squares_estimate_plus_a_fresh_direction():
    w, r = torch.randn(3, 30).double(), torch.randn(3).double()
    s, _ = solve(w, r, 0.1, 50.0)
    inside = torch.linalg.pinv(w) @ (w @ s)
    torch.testing.assert_close(F.normalize(inside, dim=0), F.normalize(w.pinverse() @ r, dim=0))
    assert (s - inside).norm() > 0.99


def test_hard_case_inside_the_span():
    w, r = torch.tensor([[3.0, 0], [0, 1]]).double(), torch.tensor([0.3, 0]).double()
    s, objective = solve(w, r, 1.0, 5.0)
    angles = torch.linspace(0, 2 * torch.pi, 100_001).double()
    best = objective(torch.stack([angles.cos(), angles.sin()], 1)).max()
    assert objective(s) == pytest.approx(best.item(), abs=1e-8)


def test_window_slides():
    params, window = {0: torch.zeros(6).double()}, Window()
    rounds = [(torch.randn(n, 6).double(), torch.randn(n).double()) for n in (2, 1, 3, 2)]
    for w, r in rounds:
        window.add(Directions.from_matrix(w, params), r, keep=2)
    w, r = (torch.cat(parts) for parts in zip(*rounds[-2:], strict=True))
    torch.testing.assert_close(window.gram, w @ w.T)
    expected = torch.linalg.solve(0.5 * torch.eye(6) + w.T @ w, w.T @ r)
    torch.testing.assert_close(as_matrix(window.estimate(0.5), params)[0], expected)
