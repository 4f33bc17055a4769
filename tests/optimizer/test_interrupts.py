"""A first step that fails or is interrupted leaves no trace, wherever that happens."""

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


class Kernel(nn.Module):
    in_features = out_features = 8

    def __init__(self):
        super().__init__()
        self.matrix = torch.randn(8, 8) / 3

    def forward(self, x):
        return F.linear(x.detach(), self.matrix)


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


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError, KeyError])
def test_a_first_step_that_fails_in_any_call_of_a_kernel_leaves_no_trace(error):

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


def test_a_resumed_optimizer_finds_the_kernels_again():
    model, optimizer = build()
    outcome(model, optimizer)
    resumed = SubspaceUCB(model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert_identical(outcome(model, resumed, range(2, 5)), outcome(*build(), range(5)))
    assert resumed.describe().kernels == ("1",)
