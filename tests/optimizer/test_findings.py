"""What an optimizer finds out about a closure's code is its own, and only whole steps add to it."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_identical
from torch_subucb import SubspaceUCB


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


def test_a_first_step_that_is_interrupted_in_any_call_of_a_kernel_leaves_no_trace():
    class Failing(Kernel):
        calls, fails_at = 0, None

        def forward(self, x):
            Failing.calls += 1
            if Failing.calls == Failing.fails_at:
                raise KeyboardInterrupt
            return super().forward(x)

    step(*build(Failing), 0)
    calls, expected = Failing.calls, outcome(*build(Failing))
    assert calls > 5
    for Failing.fails_at in range(1, calls + 1):
        Failing.calls, (model, optimizer) = 0, build(Failing)
        with pytest.raises(KeyboardInterrupt):
            step(model, optimizer, 0)
        assert_identical(outcome(model, optimizer), expected)


@pytest.mark.parametrize("kernel", [Kernel, Extension])
def test_a_resumed_optimizer_finds_the_kernels_again(kernel):
    model, optimizer = build(kernel)
    outcome(model, optimizer)
    resumed = SubspaceUCB(model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.describe().kernels == ("1",)
    assert_identical(outcome(model, resumed, range(2, 5)), outcome(*build(kernel), range(5)))
