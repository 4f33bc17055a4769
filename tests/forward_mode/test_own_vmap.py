"""What runs inside a closure's own `vmap` is left to torch. transformers 4 makes its masks so."""

import pytest
import torch
from torch import Tensor, nn

from tests.forward_mode.test_models import assert_matches_backprop
from torch_subucb import SubspaceUCB


class Double(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.cumsum(0) * 2

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass


@torch.library.custom_op("subucb_tests::running_sum", mutates_args=())
def running_sum(x: Tensor) -> Tensor:
    return x.cumsum(0)


running_sum.register_vmap(lambda info, dims, x: (x.movedim(dims[0], 0).cumsum(1), 0))


class Rounded(nn.Module):
    def forward(self, x):
        return x.detach().round().cumsum(0)


@pytest.mark.parametrize(
    "inner", [Double.apply, running_sum, Rounded()], ids=["fn", "op", "module"]
)
def test_it_sees_one_example_at_a_time(inner):
    first, second = nn.Linear(3, 4).double(), nn.Linear(4, 1).double()
    x, mask = torch.randn(5, 3).double(), torch.randn(5, 4).double()
    params = [*first.parameters(), *second.parameters()]

    def closure():
        return second(first(x).tanh() * torch.vmap(inner)(mask)).square().mean()

    assert_matches_backprop(closure, params)
    optimizer = SubspaceUCB(params)
    for _ in range(3):
        before = closure().item()
        assert optimizer.step(closure).item() == pytest.approx(before)
        assert optimizer.last_step.new_loss == pytest.approx(closure().item())
