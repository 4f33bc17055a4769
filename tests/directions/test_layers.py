"""From gradients at a layer's outputs to steps, against plain float64 references."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from torch_subucb._directions.sums import Use, WeightSums, adapter_sums, named_sums
from torch_subucb._directions.whitening import InputStatistics, input_sums


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def sums_of(g, x, real=None):
    return WeightSums.of(
        Use(x, g, g.new_ones(len(g)), g.new_ones(len(g)) if real is None else real)
    )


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
    use, factors = Use(x[None], g[None], g.new_ones(1, 7), g.new_ones(7)), (down[None], up[None])
    sums = named_sums(adapter_sums(use, *factors), *factors)
    assert_close((sums["up"][0], sums["down"][0]), (up.grad, down.grad))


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


def test_an_example_s_other_tokens_count_as_much_as_those_with_arms():
    g, x = torch.zeros(2, 3, 1).double(), randn(6, 5)
    g[:, 0, 0] = torch.tensor([6.0, -2.0])
    real = torch.tensor([[True, True, True], [True, True, False]])
    found = sums_of(g.flatten(0, 1), x, real.flatten().double())
    assert_close(found.inputs, input_sums(x[:5]))
    assert len(found.left) == 1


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
