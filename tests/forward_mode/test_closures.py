"""Closures of every habit give the true slope, or an error that says why not."""

import pytest
import torch
from torch import nn

from tests.forward_mode.test_models import assert_matches_backprop
from tests.helpers import flat, gradient, mlp, regression, trainable
from torch_subucb import ForwardModeError, SubspaceUCB, directional_derivatives


@pytest.fixture
def x():
    return torch.tensor([1.0, 2.0, 3.0], requires_grad=True)


def slopes_of(closure, x):
    return directional_derivatives(closure, [x], torch.eye(3))[1].tolist()


def test_closure_written_for_lbfgs():
    model = mlp()
    plain, logged = regression(model), []

    def closure():
        model.zero_grad()
        loss = plain()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        nn.utils.clip_grad_value_(model.parameters(), 1.0)
        logged.append((loss.item(), float(loss), f"{loss:.2f}", loss.detach().numpy(), str(loss)))
        return loss

    _, g = gradient(plain, trainable(model))
    _, slopes = directional_derivatives(closure, model.parameters(), torch.eye(len(g)))
    torch.testing.assert_close(slopes, g, rtol=1e-4, atol=1e-6)
    optimizer = SubspaceUCB(model.parameters())
    losses = [optimizer.step(closure) for _ in range(5)]
    assert losses[-1] < losses[0] == logged[0][0]
    assert all(param.grad is None for param in model.parameters())


def test_no_grad_does_not_hide_the_slope(x):
    assert slopes_of(torch.no_grad()(lambda: x.square().sum()), x) == [2, 4, 6]


def test_detach_and_data_stop_the_gradient_as_in_backprop(x):
    assert slopes_of(lambda: (x * x.detach() + x.data).sum(), x) == [1, 2, 3]


def test_control_flow_and_writes_into_a_fresh_tensor(x):
    def closure():
        out = torch.zeros(4)
        out[:3] = x if x.sum() > 0 else -x
        out.index_add_(0, (x > 1).nonzero()[:, 0], x[1:] ** 2)
        shifted = x + 1
        shifted *= x
        return out.sum() + shifted.sum() + torch.cat([x, x.T if x.ndim > 1 else x]).sum()

    assert_matches_backprop(closure, [x])


def test_the_loss_may_be_a_parameter():
    x = torch.tensor(2.0, requires_grad=True)
    assert directional_derivatives(lambda: x, [x], torch.tensor([[3.0]]))[1].item() == 3


@pytest.mark.parametrize(
    "closure",
    [
        lambda x: x.sum().detach(),
        lambda x: x.sum().item(),
        lambda x: torch.tensor(x.sum().item()),
        lambda x: (x > 0).float().mean(),
        lambda x: torch.ones(2, requires_grad=True).sum(),
    ],
)
def test_a_loss_with_no_slope_is_refused(x, closure):
    with pytest.raises(ForwardModeError, match="finite-difference"):
        slopes_of(lambda: closure(x), x)
    with pytest.raises(ForwardModeError, match="finite-difference"):
        SubspaceUCB([x]).step(lambda: closure(x))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("route", ["view", "script"])
@pytest.mark.parametrize("no_grad", [False, True])
def test_a_hidden_route_is_refused_and_finite_differences_follow_it(route, no_grad):
    layer = nn.Linear(3, 1, bias=False)
    if route == "script" and not hasattr(torch.jit, "script"):
        pytest.skip("This torch has no TorchScript.")
    view, ones = layer.weight.T, torch.ones(3)
    scripted = torch.jit.script(layer) if route == "script" else None

    def closure():
        with torch.set_grad_enabled(not no_grad):
            hidden = ones @ view if route == "view" else scripted(ones)
            return (hidden - 5).square().sum() + 1e-3 * layer.weight.square().sum()

    with pytest.raises(ForwardModeError, match="cannot be intercepted"):
        slopes_of(closure, layer.weight)
    optimizer = SubspaceUCB(layer.parameters(), oracle="finite-difference")
    for _ in range(5):
        optimizer.step(closure)
    assert closure() < 0.1


class Round(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.round()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


class Step(Round):
    forward = staticmethod(lambda ctx, x: (x > 2).to(x))


class Double(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: 2 * x)
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    jvp = staticmethod(lambda ctx, tangent: 2 * tangent)


def test_custom_functions(x):
    assert slopes_of(lambda: Double.apply(x).sum(), x) == [2, 2, 2]
    assert slopes_of(lambda: (x * Round.apply(torch.tensor(2.8))).sum(), x) == [3, 3, 3]
    with pytest.raises(ForwardModeError, match="`Step`"):
        slopes_of(lambda: (Step.apply(x) + x).sum(), x)
    assert Round.apply(x).grad_fn is not None


@torch.library.custom_op("subucb_tests::triple", mutates_args=())
def triple(x: torch.Tensor) -> torch.Tensor:
    return 3 * x


def test_with_no_rule_a_custom_operator_is_refused_and_torch_s_own_gets_a_difference(x):
    with pytest.raises(ForwardModeError, match=r"`subucb_tests.triple`.*register_rule"):
        slopes_of(lambda: (triple(x) + x).sum(), x)
    with pytest.warns(RuntimeWarning, match="`igamma`.*central difference"):
        found = slopes_of(lambda: torch.igamma(torch.ones(3), x).sum(), x)
    assert found == pytest.approx((-x).exp().tolist(), rel=1e-3)


def test_compiled_model():
    model = mlp()
    closure = regression(torch.compile(model, backend="eager"))
    optimizer = SubspaceUCB(model.parameters())
    losses = [optimizer.step(closure) for _ in range(5)]
    assert losses[-1] < losses[0]
    assert_matches_backprop(closure, trainable(model))


def test_every_evaluation_sees_the_same_dropout_and_buffers_move_once():
    model = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    closure, draws = regression(model), []
    start = {name: value.clone() for name, value in model.state_dict().items()}
    torch.manual_seed(3)
    closure(), torch.rand(())
    buffers, after = flat(model.buffers()), torch.get_rng_state()

    model.load_state_dict(start)
    torch.manual_seed(3)
    SubspaceUCB(model.parameters()).step(
        lambda: (closure(), draws.append(torch.rand(()).item()))[0]
    )
    assert len(draws) > 2
    assert len(set(draws)) == 1
    assert torch.equal(flat(model.buffers()), buffers)
    assert torch.equal(torch.get_rng_state(), after)


@pytest.mark.parametrize("shape", [(3,), (2, 4), (0, 3)])
def test_directions_of_the_wrong_shape(x, shape):
    with pytest.raises(ValueError, match=r"shape \(p, 3\)"):
        directional_derivatives(x.sum, [x], torch.ones(shape))
