"""The update, against a plain float64 reference, and its invariances."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from torch_subucb._constants import STEP
from torch_subucb._directions.update import adapter_update, weight_update
from torch_subucb._directions.whitening import InputStatistics, input_sums

ROWS, INPUTS, OUTPUTS, RANK, SPREAD = 40, 12, 10, 3, 7.0


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def power(matrix, exponent):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def ridged(matrix, ridge):
    return matrix + ridge * matrix.trace() * torch.eye(len(matrix))


def second_moment(x):
    return InputStatistics.from_sums(input_sums(x)).through(torch.eye(x.shape[1]).double())


def batch_of(down, up, x, g):
    z = x @ down.T
    return {
        "down": up.T @ g.T @ x,
        "up": g.T @ z,
        "inputs": input_sums(x),
        "between": z.T @ z / len(z),
        "spread": torch.full((1, 1), SPREAD).double(),
    }


def updated(down, up, x, g, state=None, count=0):
    batch = {name: value[None] for name, value in batch_of(down, up, x, g).items()}
    down_change, up_change, state = adapter_update(down[None], up[None], batch, state or {}, count)
    return down_change[0], up_change[0], state


def case(size=0.01):
    return (
        randn(RANK, INPUTS),
        size * randn(OUTPUTS, RANK),
        randn(ROWS, INPUTS) + 2,
        randn(ROWS, OUTPUTS),
    )


@pytest.mark.parametrize("size", [1e-3, 10.0])
def test_an_adapter_s_first_update_follows_the_formulas(size):
    down, up, x, g = case(size)
    moment, batch = second_moment(x), batch_of(down, up, x, g)
    between = ridged((batch["between"] + down @ moment @ down.T) / 2, STEP.basis_ridge)
    whiten, colour = power(between, -0.5), power(between, 0.5)

    step = batch["up"] @ whiten
    step = step @ power(ridged(step.T @ step, STEP.rank_ridge / RANK), -0.5)
    rows = step.square().sum(1, keepdim=True)
    step = step / (rows + STEP.row_ridge * rows.mean()).sqrt()
    up_change = SPREAD * step / step.norm() @ whiten

    gradient = colour @ batch["down"]
    step = gradient @ moment.inverse()
    step = power(ridged(step @ gradient.T, STEP.rank_ridge / RANK), -0.5) @ step
    step = step / ((step @ moment @ step.T).trace() / RANK).sqrt()
    rate = min(STEP.down_rate, STEP.down_reach * SPREAD / (up @ colour).norm())
    assert_close(updated(down, up, x, g)[:2], (rate * colour @ step, up_change))


def test_a_change_of_b_moves_the_outputs_by_their_spread():
    down, up, x, g = (
        randn(RANK, 64),
        torch.zeros(OUTPUTS, RANK).double(),
        randn(4000, 64),
        randn(4000, OUTPUTS),
    )
    down_change, up_change, _ = updated(down, up, x, g)
    assert (x @ down.T @ up_change.T).square().sum(1).mean().sqrt() == pytest.approx(
        SPREAD, rel=0.1
    )
    assert not down_change.any()


@pytest.mark.parametrize("seed", range(3))
def test_neither_the_gradient_s_size_nor_the_factors_split_matters(seed):
    torch.manual_seed(seed)
    down, up, x, g = case()
    split, size = 10 ** (3 * randn(())), 10 ** (3 * randn(()))
    down_change, up_change, _ = updated(down, up, x, g)
    found = updated(down * split, up / split, x, g * size)
    assert_close((found[0] / split, found[1] * split), (down_change, up_change))


def test_adapters_in_a_batch_do_not_affect_one_another():
    cases = [case(), case(3.0)]
    batches = [batch_of(*x) for x in cases]
    batch = {name: torch.stack([x[name] for x in batches]) for name in batches[0]}
    downs, ups = (torch.stack([x[n] for x in cases]) for n in (0, 1))
    together = adapter_update(downs, ups, batch, {}, 0)
    for number, own in enumerate(cases):
        assert_close((together[0][number], together[1][number]), updated(*own)[:2])


def test_it_is_pure_and_has_no_momentum():
    down, up, x, g = case()
    state = updated(down, up, x, g)[2]
    before = {name: value.clone() for name, value in state.items()}
    forward, backward = (updated(down, up, x, sign * g, state, 1) for sign in (1, -1))
    assert_close(state, before, rtol=0, atol=0)
    assert_close((-backward[0], -backward[1]), forward[:2])


def test_a_zero_gradient_changes_nothing_and_leaves_the_moments():
    down, up, x, g = case()
    state = updated(down, up, x, g)[2]
    down_change, up_change, after = updated(down, up, x, 0 * g, state, 1)
    assert not down_change.any() and not up_change.any()
    assert_close(after, state)


def test_an_a_that_begins_at_zero_moves():
    down, up, x, g = case(1.0)
    down_change = updated(0 * down, up, x, g)[0]
    assert SPREAD < (x @ down_change.T @ up.T).norm(dim=1).mean() < 2 * STEP.down_reach * SPREAD


@pytest.mark.parametrize("bias", [False, True])
def test_a_whole_weight_s_first_update_follows_the_formulas(bias):
    _, _, x, g = case()
    right, moment = F.pad(x, (0, 1), value=1.0), second_moment(x)
    batch = {"inputs": input_sums(x), "spread": torch.full((1, 1), SPREAD).double()}
    scales, solved, _ = weight_update(g, right, batch, {}, 0, bias=bias)
    if bias:
        column = right.mean(0)
        moment = torch.cat([torch.cat([moment, column[None, :-1]]), column[:, None]], dim=1)
    step = g.T @ right[:, : len(moment)] @ moment.inverse()
    rows = (step @ moment * step).sum(1, keepdim=True)
    step = step / (rows + STEP.row_ridge * rows.mean()).sqrt() * SPREAD / OUTPUTS**0.5
    assert_close(((g * scales).T @ solved)[:, : len(moment)], step)
