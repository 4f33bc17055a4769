"""Hand-written code that only runs forward gives the slopes of its float twin."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, gradient, trainable
from tests.served.common import adapted, batch, classifier, train
from torch_subucb import ForwardModeError, SubspaceUCB, directional_derivatives, register_rule

WIDTH = 24


@torch.library.custom_op("subucb_tests::linear", mutates_args=())
def linear_op(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
    return F.linear(x, weight, bias)


class Packed(torch.Tensor):
    """A weight that knows only `F.linear`."""

    def __new__(cls, weight):
        tensor = cls._make_wrapper_subclass(cls, weight.shape, dtype=weight.dtype)
        tensor.array = weight.detach().numpy()
        return tensor

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if func is F.linear:
            return torch.from_numpy(args[0].numpy() @ args[1].array.T) + args[2]
        return super().__torch_function__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, func, *_, **__):
        raise NotImplementedError(func)


class Inference(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight, bias):
        return torch.from_numpy(x.numpy() @ weight.numpy().T + bias.numpy())


class Runs(nn.Module):
    def __init__(self, run, layer=None):
        super().__init__()
        self.run, self.held = run, (layer.weight, layer.bias) if layer else ()
        self.layer = layer

    def forward(self, x):
        return self.run(x, *self.held)


class Kernel(Runs):
    in_features = out_features = WIDTH


def in_numpy(x, weight, bias):
    return torch.from_numpy(x.detach().numpy() @ weight.numpy().T) + bias


def dynamic(x, weight, bias):
    scale = x.abs().max() / 127
    return F.linear((x / scale).round(), weight) * scale + bias


def static(x, weight, bias, low=-127):
    return F.linear((x * 40).round().clamp(low, 127).to(torch.int8).float() / 40, weight, bias)


def in_memory(x, weight, bias):
    """As a Triton kernel does, it writes through pointers."""
    import ctypes

    def array(t):
        return np.ctypeslib.as_array((ctypes.c_float * t.numel()).from_address(t.data_ptr()))

    x, y = x.contiguous(), torch.empty_like(x)
    array(y)[:] = (array(x).reshape(-1, WIDTH) @ weight.numpy().T + bias.numpy()).ravel()
    return y


KERNELS = {
    "NumPy": (in_numpy, 1e-4),
    "pointers": (in_memory, 1e-4),
    "detach": (lambda x, *layer: F.linear(x.detach(), *layer), 1e-4),
    "no_grad": (torch.no_grad()(lambda *all: F.linear(*all)), 1e-4),
    "inference mode": (torch.inference_mode()(lambda *all: F.linear(*all)), 1e-4),
    "custom operator": (linear_op, 1e-4),
    "subclass": (lambda x, weight, bias: F.linear(x, Packed(weight), bias), 1e-4),
    "function": (Inference.apply, 1e-4),
    "bfloat16": (lambda x, w, b: in_numpy(x.bfloat16().float(), w, b).bfloat16().float(), 0.03),
    "float8": (lambda x, *layer: F.linear(x.to(torch.float8_e4m3fn).float(), *layer), 0.1),
    "a scale from the input": (dynamic, 0.05),
    "floor division": (lambda x, *layer: F.linear((x + 0.01) // 0.02 * 0.02, *layer), 0.05),
    "a fixed scale": (static, 0.05),
    "a fixed range from zero": (lambda *all: static(*all, low=0), 0.05),
}


def network(middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, WIDTH), nn.ReLU(), middle, nn.Tanh(), nn.Linear(WIDTH, 3))


def slope_error(model, twin, dtype=torch.float32, scale=1.0):
    x, directions = torch.randn(6, 5, 4), scale * torch.randn(8, len(flat(trainable(twin))))
    params = trainable(model.to(dtype))
    found = directional_derivatives(
        lambda: model(x.to(dtype)).float().sin().sum(), params, directions
    )
    true = gradient(lambda: twin.double()(x.double()).sin().sum(), trainable(twin.double()))[1]
    expected = directions.double() @ true
    return ((found[1] - expected).norm() / expected.norm()).item()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("scale", [1e-4, 1e3])
@pytest.mark.parametrize("kind", KERNELS)
def test_tangents_pass_through_a_kernel(kind, scale):
    (run, tolerance), layer = KERNELS[kind], nn.Linear(WIDTH, WIDTH).requires_grad_(False)
    model, twin = network(Kernel(run, layer)), network(copy.deepcopy(layer))
    assert slope_error(model, twin, scale=scale) < tolerance


@pytest.mark.parametrize("first", [torch.zeros(0, 4), torch.full((3, 4), torch.nan)])
def test_an_empty_or_bad_batch_decides_nothing(first):
    layer = nn.Linear(WIDTH, WIDTH).requires_grad_(False)
    model, twin = network(Kernel(in_numpy, layer)), network(copy.deepcopy(layer))
    params = trainable(model)
    for _ in range(2):
        closure = lambda: model(first).sum() + params[0].sum()  # noqa: E731
        directional_derivatives(closure, params, torch.ones(1, len(flat(params))))
        assert slope_error(model, copy.deepcopy(twin)) < 1e-4


def test_a_large_bias_cancels_in_16_bits():
    layer = nn.Linear(WIDTH, WIDTH).requires_grad_(False)
    kernel = Kernel(lambda x: F.linear(x.detach(), layer.weight.to(x), layer.bias.to(x)))
    twin = network(copy.deepcopy(layer))
    assert slope_error(network(kernel), twin, torch.bfloat16, scale=1e-4) < 0.05


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_kernel_s_bias_may_train():
    layer = nn.Linear(WIDTH, WIDTH)
    layer.weight.requires_grad = False
    kernel = Kernel(lambda x: dynamic(x, layer.weight, layer.bias))
    kernel.bias = layer.bias
    assert slope_error(network(kernel), network(copy.deepcopy(layer))) < 0.05


def numpy_softplus(x):
    return torch.from_numpy(np.logaddexp(0, x.detach().float().numpy())).to(x)


def test_a_kernel_that_does_not_declare_its_sizes_is_named():
    layer = nn.Linear(WIDTH, WIDTH).requires_grad_(False)
    with pytest.warns(RuntimeWarning, match="passes through `2`.*`in_features`"):
        slope_error(network(Runs(in_numpy, layer)), network(layer))


def test_a_module_that_declares_them_and_is_not_affine_is_refused():
    with pytest.raises(ForwardModeError, match="`2` has `in_features`, but is not affine"):
        slope_error(network(Kernel(lambda x: (9 * x).cos())), network(nn.Identity()))


def test_a_fused_attention_is_refused_by_name(monkeypatch):
    stock = F.scaled_dot_product_attention

    @torch.library.custom_op("subucb_tests::attention", mutates_args=())
    def fused(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        return stock(q, k, v).clone()

    monkeypatch.setattr(F, "scaled_dot_product_attention", lambda q, k, v, **_: fused(q, k, v))
    with pytest.raises(ForwardModeError, match=r"subucb_tests.attention.*register_rule"):
        train(adapted(classifier()))


TEACHERS = {
    "a stop-gradient": lambda layer: Runs(torch.Tensor.detach),
    "a linear teacher": lambda layer: Runs(lambda x, *own: F.linear(x.detach(), *own), layer),
    "a deeper one": lambda layer: Runs(torch.no_grad()(lambda *all: F.linear(*all).tanh()), layer),
    "a target from NumPy": lambda layer: Runs(numpy_softplus),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", TEACHERS)
def test_a_teacher_stays_a_constant(kind):
    def after(guard):
        torch.manual_seed(0)
        body, head = nn.Sequential(nn.Linear(4, 8), nn.Tanh()), nn.Linear(8, 8)
        teacher = TEACHERS[kind](nn.Linear(8, 8).requires_grad_(False))
        optimizer = SubspaceUCB(params := [*body.parameters(), *head.parameters()])
        for x in torch.randn(4, 16, 4):
            optimizer.step(lambda: F.mse_loss(head(h := body(x)), teacher(guard(h))))  # noqa: B023
        return flat(params)

    torch.testing.assert_close(after(lambda h: h), after(torch.Tensor.detach), rtol=0, atol=1e-5)


def test_a_module_that_only_logs_keeps_its_exact_tangent():
    logs = []
    logging = Runs(lambda x: logs.append(x.detach().numpy().mean()) or x.sin())
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert slope_error(network(logging), network(Runs(torch.sin))) < 1e-5


def test_a_parameter_with_no_slope_is_named_with_its_blocker():
    class Blocks(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = nn.Linear(4, 8)

        def forward(self, x):
            return numpy_softplus(self.inner(x))

    model = nn.Sequential(nn.Identity(), Blocks(), nn.Linear(8, 1))
    unused = nn.Linear(4, 1)
    optimizer = SubspaceUCB([*model.parameters(), *unused.parameters()])
    with pytest.warns(RuntimeWarning, match=r"passes through `Sequential.1`") as warned:
        for x in torch.randn(4, 16, 4):
            optimizer.step(lambda: (unused(x).mean().item(), model(x).square().mean())[1])  # noqa: B023
    assert len(warned) == 1


@pytest.mark.parametrize(
    "loss",
    [
        lambda out: (out.logits.argmax(1) == 0).float().mean(),
        lambda out: out.loss.detach(),
        lambda out: out.loss.item(),
    ],
)
def test_a_loss_with_no_slope_is_refused_on_the_first_step(loss):
    model = adapted(classifier())
    with pytest.raises(ForwardModeError, match=r"no slope.*finite-difference"):
        SubspaceUCB(model.parameters()).step(lambda: loss(model(**batch(0))))


@pytest.mark.parametrize("where", ["step", "closure", "batch", "frozen model", "everything"])
def test_inference_mode_learns_as_no_grad_does(where):
    def inference(*places):
        return torch.inference_mode(where in (*places, "everything"))

    with inference("frozen model"):
        base = classifier()
    with inference():
        model = adapted(base)
    with inference("batch"):
        batches = [batch(step) for step in range(6)]
    optimizer = SubspaceUCB(model.parameters(), seed=0)
    for own in batches:
        with inference("step"):
            closure = lambda: model(**own).loss  # noqa: B023, E731
            optimizer.step(torch.inference_mode()(closure) if where == "closure" else closure)
    train(expected := adapted(classifier()), 6, torch.no_grad())
    torch.testing.assert_close(flat(trainable(model)), flat(trainable(expected)), rtol=0, atol=1e-4)


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, gradient: -gradient)


class Softplus(nn.Module):
    forward = staticmethod(numpy_softplus)


@torch.library.custom_op("subucb_tests::softplus", mutates_args=())
def softplus_op(x: torch.Tensor, beta: float) -> torch.Tensor:
    return F.softplus(x, beta)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_users_may_register_rules():
    register_rule(Softplus)(lambda output, primals, tangents: primals[1].sigmoid() * tangents[1])
    register_rule(softplus_op)(lambda y, own, tangents: (own[1] * own[0]).sigmoid() * tangents[0])
    register_rule(Reversed)(lambda output, primals, tangents: -tangents[0])
    pairs = [
        (Softplus(), nn.Softplus()),
        (Runs(lambda x: softplus_op(x, 2.0)), nn.Softplus(2.0)),
        (Runs(lambda x: Reversed.apply(x)), Runs(Reversed.apply)),
    ]
    for middle, twin in pairs:
        assert slope_error(network(middle), network(twin)) < 1e-5
        optimizer, x = SubspaceUCB((model := network(middle)).parameters()), torch.randn(8, 4)
        optimizer.step(lambda: model(x).square().mean())  # noqa: B023
        assert optimizer.last_step.detour is None
    with pytest.raises(TypeError, match="class of module"):
        register_rule(Softplus())
