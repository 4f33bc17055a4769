"""From gradients at a layer's outputs to steps, against plain float64 references."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from torch_subucb._directions.layers import LayerSums, Outputs
from torch_subucb._directions.noise import KEYS, KeyedNoise
from torch_subucb._directions.whitening import InputStatistics, input_sums


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def sums_of(g, x, factors=None, real=None):
    return LayerSums.of(g, x, factors, Outputs(torch.ones(len(g))), real)


@pytest.mark.parametrize("rows", [3, 40])
@pytest.mark.parametrize(("outputs", "inputs"), [(4, 9), (9, 4)])
def test_sums_of_parts_are_the_gradient(rows, outputs, inputs):
    g, x = randn(rows, outputs), randn(rows, inputs)
    first, second = (sums_of(g[s], x[s]) for s in (slice(2), slice(2, 99)))
    sums = first + second
    assert_close(sums.left.T @ sums.right, g.T @ F.pad(x, (0, 1), value=1.0))
    assert len(sums.left) <= min(rows, outputs, inputs + 1)


def test_an_adapter_chains_its_two_factors():
    g, x = randn(7, 6), randn(7, 5)
    up, down = randn(6, 2).requires_grad_(), randn(2, 5).requires_grad_()
    ((x @ down.T @ up.T) * g).sum().backward()
    sums = sums_of(g, x, (up, down))
    assert_close(sums.totals["up"], up.grad)
    assert_close(sums.left.T @ sums.right[:, :-1], down.grad)


def statistics_of(first, *batches):
    known = InputStatistics.from_sums(input_sums(first))
    for x in batches:
        known = known.updated(input_sums(x))
    return known


def test_statistics_are_those_of_all_the_batches():
    x = randn(3, 10, 4) + randn(3, 1, 4)
    known, rows = statistics_of(*x), x.flatten(0, 1)
    assert_close(known.mean, rows.mean(0))
    assert_close(known.square, rows.square().mean(0))


def test_an_outlier_leaves_the_statistics_with_the_next_batch():
    x = randn(4, 10, 4)
    assert_close(statistics_of(x[0], x[1], 1e4 * x[2], x[3]).square, x[3].square().mean(0))


def test_where_padding_is_unknown_the_inputs_with_arms_count():
    g, x = randn(6, 3) * (torch.arange(6) < 4)[:, None], randn(6, 5)
    assert_close(sums_of(g, x).totals["inputs"], input_sums(x[:4]))


def test_an_example_s_other_tokens_count_as_much_as_those_with_arms():
    g, x = torch.zeros(2, 3, 1).double(), randn(6, 5)
    g[:, 0, 0] = torch.tensor([6.0, -2.0])
    real = torch.tensor([[True, True, True], [True, True, False]])
    x[-1] = torch.nan  # padding
    found = sums_of(g.flatten(0, 1), x, None, real)
    assert_close(found.totals["inputs"], input_sums(x[:5]))
    assert found.count == 2


@pytest.mark.parametrize("bias", [True, False])
def test_solving_inverts_the_second_moment(bias):
    known, rows = statistics_of(randn(30, 4) + 5), randn(3, 5)
    second = known.through(torch.eye(4).double())
    solved = known.solve_affine(rows, bias=bias)
    if bias:
        column = F.pad(known.mean, (0, 1), value=1.0)
        whole = torch.cat([torch.cat([second, known.mean[None]]), column[:, None]], dim=1)
        assert_close(solved @ whole, rows)
    else:
        assert_close(solved[:, :-1] @ second, rows[:, :-1])


def test_keyed_noise_is_standard_normal_and_depends_on_the_key_alone():
    noise, keys, like = KeyedNoise(0, 32), torch.randperm(KEYS)[:2000], torch.zeros(())
    drawn = noise.draw(0, keys, 32, like)
    assert (drawn.T.cov() - torch.eye(32)).abs().max() < 0.15
    assert torch.equal(noise.draw(0, keys[5:9], 32, like), drawn[5:9])
    assert not torch.equal(noise.draw(1, keys, 32, like), drawn)
