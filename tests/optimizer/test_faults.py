import copy
import math

import pytest
import torch
from torch import nn

from tests.helpers import assert_identical, flat, language_model, mlp, regression, token_batch
from tests.optimizer.test_contract import every_optimizer
from torch_subucb import SubspaceUCB
from torch_subucb.baselines import MeZO


@every_optimizer
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_at_any_call_leaves_no_trace(build, error):
    model = nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    optimizer = build(model.parameters())
    for step in range(3):
        before = copy.deepcopy((model.state_dict(), optimizer.state_dict(), torch.get_rng_state()))
        closure = regression(model, step)
        for failing in range(100):
            calls = iter(range(failing))

            def fragile():
                loss = closure()  # noqa: B023
                if next(calls, None) is None:  # noqa: B023
                    raise error("from the closure")
                return loss

            try:
                optimizer.step(fragile)
                break
            except error:
                now = model.state_dict(), optimizer.state_dict(), torch.get_rng_state()
                assert_identical(now, before)
        assert 0 < failing <= optimizer.last_step.calls  # a pass that explores ends early


@every_optimizer
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("warm_up", [0, 3])
def test_a_bad_batch_is_skipped(build, bad, warm_up):
    model = mlp()
    optimizer, closure = build(model.parameters()), regression(model)
    for _ in range(warm_up):
        optimizer.step(closure)
    before = flat(model)
    optimizer.step(lambda: closure() * bad)
    assert optimizer.last_step.reason == "non-finite loss"
    assert torch.equal(flat(model), before)
    losses = [optimizer.step(closure) for _ in range(30)]
    assert losses[-1] < losses[0]


def test_a_bad_batch_of_a_language_model_is_skipped():
    model = language_model("bert")
    optimizer, reasons = SubspaceUCB(model.parameters()), []
    for step, factor in enumerate([1, math.nan, math.nan, 0, 1, 1]):
        optimizer.step(lambda: model(**token_batch("bert", step)).loss * factor)  # noqa: B023
        reasons.append(optimizer.last_step.reason)
    assert reasons[1:] == ["non-finite loss"] * 2 + ["zero gradient"] + ["accepted"] * 2


@pytest.mark.parametrize("build", [SubspaceUCB, SubspaceUCB.from_paper])
@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda x: x.square().sum(), "zero gradient"),
        (lambda x: x.sqrt().sum(), "non-finite slope"),
        (lambda x: x.sum() + (x != 0).any() * 1e6 + 10 * x.abs().sum(), "line search failed"),
        (lambda x: torch.where((x == 0).all(), x.sum(), math.nan), "line search failed"),
        (lambda x: torch.where((x == 0).all(), x.sum(), -math.inf), "line search failed"),
    ],
)
def test_failed_steps_say_why_and_warn(build, f, reason):
    x = torch.zeros(4, requires_grad=True)
    optimizer = build([x], directions=2)
    with pytest.warns(RuntimeWarning, match=f"10 steps in a row.*{reason}"):
        for _ in range(10):
            optimizer.step(lambda: f(x))
    assert not optimizer.last_step.accepted
    assert not x.any()


def test_an_unbounded_objective_keeps_the_weights_finite():
    x = torch.zeros(4, requires_grad=True)
    optimizer = SubspaceUCB([x])
    for _ in range(9):
        optimizer.step(x.sum)
    assert x.isfinite().all()
    assert x.sum() < -1e6


@pytest.mark.parametrize(
    ("closure", "error", "message"),
    [
        (None, TypeError, "needs a closure"),
        (torch.ones(()), TypeError, "needs a closure"),
        (lambda: None, TypeError, "must return the loss, not NoneType"),
        (lambda: torch.ones(3), ValueError, r"scalar.*\(3,\)"),
    ],
)
def test_bad_closures(closure, error, message):
    with pytest.raises(error, match=message):
        SubspaceUCB(mlp().parameters()).step(closure)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("lr", -1), ("lr", math.nan), ("weight_decay", -1), ("seed", 0.5), ("ucb", "no")],
        *[("directions", 0), ("directions", 2.5), ("directions", [2, 0]), ("directions", [])],
        *[("window", 0), ("chunk_size", 0), ("sketch", "fourier"), ("oracle", "backprop")],
    ],
)
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=name):
        SubspaceUCB(mlp().parameters(), **{name: value})


def test_bad_parameters():
    with pytest.raises(TypeError, match="parameters"):
        SubspaceUCB(mlp())
    with pytest.raises(ValueError, match="whole optimizer"):
        SubspaceUCB([{"params": mlp().parameters(), "directions": 2}])
    with pytest.raises(ValueError, match="complex64"):
        SubspaceUCB([torch.zeros(1, dtype=torch.complex64, requires_grad=True)])
    with pytest.raises(ValueError, match="requires_grad"):
        SubspaceUCB([torch.zeros(1)]).step(lambda: 0.0)


def test_foreign_state_is_refused():
    optimizer = SubspaceUCB(nn.Linear(2, 3).parameters())
    newer = optimizer.state_dict()
    newer["format"]["version"] += 1
    for state, message in [
        (SubspaceUCB(nn.Linear(3, 2).parameters()).state_dict(), "another model.*shape"),
        (MeZO(nn.Linear(2, 3).parameters()).state_dict(), "saved by MeZO"),
        (torch.optim.Adam(nn.Linear(2, 3).parameters()).state_dict(), "another optimizer"),
        (newer, "Upgrade"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
