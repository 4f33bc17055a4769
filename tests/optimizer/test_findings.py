"""What an optimizer finds out about a closure's code is its own, and only whole steps add to it."""

import signal
import sys
from contextlib import suppress
from itertools import count

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_identical
from torch_subucb import SubspaceUCB
from torch_subucb._oracle.replay.replay import Replay


class Kernel(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = torch.randn(8, 8) / 3

    def forward(self, x):
        return F.linear(x.detach(), self.matrix)


class Extension(Kernel):
    """torch sees nothing of what it does with its input, as with a compiled extension."""

    def forward(self, x):
        with torch._C.DisableTorchFunction(), torch._C._DisableFuncTorch():
            return F.linear(torch.func.debug_unwrap(x).detach(), self.matrix)


def build(kernel=Kernel):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 8), kernel(), nn.BatchNorm1d(8), nn.Linear(8, 3))
    return model, SubspaceUCB(model.parameters(), seed=0)


def step(model, optimizer, number):
    x = torch.randn(16, 8, generator=torch.Generator().manual_seed(number))
    optimizer.step(lambda: F.cross_entropy(model(x), (x[:, 0] > 0).long()))


def outcome(model, optimizer, steps=range(2)):
    for number in steps:
        step(model, optimizer, number)
    return dict(model.state_dict()), optimizer.state["run"]


def test_another_optimizer_s_findings_change_nothing():
    model, optimizer = build()
    first, second, x = nn.Linear(8, 8), nn.Linear(8, 8), torch.randn(16, 8)
    other = SubspaceUCB([*first.parameters(), *second.parameters()])
    other.step(lambda: F.mse_loss(second(z := first(x)), model[1](z)))
    assert_identical(outcome(model, optimizer), outcome(*build()))


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError, KeyError])
def test_a_first_step_that_fails_in_any_call_of_a_kernel_leaves_no_trace(error):
    """An error in a probe need not reach the user, but then it must change nothing either."""

    class Failing(Kernel):
        calls, fails_at = 0, None

        def forward(self, x):
            Failing.calls += 1
            if Failing.calls == Failing.fails_at:
                raise error
            return super().forward(x)

    step(*build(Failing), 0)
    calls, expected = Failing.calls, outcome(*build(Failing))
    assert calls > 5
    for Failing.fails_at in range(1, calls + 1):
        Failing.calls, (model, optimizer) = 0, build(Failing)
        with suppress(error):
            step(model, optimizer, 0)
        taken = optimizer.state["run"]["steps"]
        assert not (taken and error is KeyboardInterrupt)
        assert_identical(outcome(model, optimizer, range(taken, 2)), expected)


def test_an_interrupt_at_any_of_many_calls_of_the_first_step_leaves_no_trace():
    def first_step(stop):
        """It is interrupted as the library calls one of its own functions."""
        model, optimizer, calls = *build(), count()

        def trace(frame, *_):
            if "torch_subucb" in frame.f_code.co_filename and next(calls) == stop:
                signal.raise_signal(signal.SIGINT)

        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.settrace(trace)
        try:
            with suppress(KeyboardInterrupt):
                step(model, optimizer, 0)
        finally:
            sys.settrace(None)
            signal.signal(signal.SIGINT, handler)
        return model, optimizer, next(calls)

    calls, expected = first_step(None)[2], outcome(*build())
    for stop in range(0, calls, calls // 50):
        model, optimizer, _ = first_step(stop)
        taken = optimizer.state["run"]["steps"]
        assert not (taken and stop < calls / 2)
        assert_identical(outcome(model, optimizer, range(taken, 2)), expected)


def test_later_passes_classify_nothing_until_they_meet_something_new(monkeypatch):
    surveys, begin = [], Replay.survey
    monkeypatch.setattr(Replay, "survey", lambda self: surveys.append(self) or begin(self))
    model, optimizer = build()
    outcome(model, optimizer, range(3))
    findings, calls = optimizer._findings, dict(optimizer._findings.calls)
    assert len(surveys) == 1
    model[1] = Kernel()
    outcome(model, optimizer, range(3, 6))
    assert len(surveys) == 2
    assert findings.calls == calls != optimizer._findings.calls
    with pytest.raises(TypeError):
        findings.calls["a key"] = None


@pytest.mark.parametrize("kernel", [Kernel, Extension])
def test_a_resumed_optimizer_finds_the_kernels_again(kernel):
    model, optimizer = build(kernel)
    outcome(model, optimizer)
    resumed = SubspaceUCB(model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.describe().kernels == ("1",)
    assert_identical(outcome(model, resumed, range(2, 5)), outcome(*build(kernel), range(5)))
