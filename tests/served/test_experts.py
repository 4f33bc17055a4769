"""Fused and quantised experts give true slopes, or are refused by name."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, gradient, language_model, token_batch, trainable, with_lora
from torch_subucb import ForwardModeError, SubspaceUCB, directional_derivatives

pytestmark = pytest.mark.filterwarnings("ignore:There is no forward-mode rule")
WIDTH = 32


def mixture(x: torch.Tensor, router: torch.Tensor, up: torch.Tensor, down: torch.Tensor):
    top, chosen = (x @ router.T).topk(4, -1)
    gates = x.new_zeros(*x.shape[:-1], len(router)).scatter(-1, chosen, top.softmax(-1))
    hidden = torch.einsum("btd,edh->bteh", x, up).tanh()
    return torch.einsum("bte,bteh,ehd->btd", gates, hidden, down)


def by_offsets(x: torch.Tensor, weights: torch.Tensor, offsets: torch.Tensor):
    DISAGREEMENTS.extend([(len(x), offsets)] * (offsets[-1] != len(x)).item())
    parts = x.tensor_split(offsets[:-1].tolist())
    return torch.cat([part @ weight for part, weight in zip(parts, weights, strict=True)])


def by_ids(x: torch.Tensor, weights: torch.Tensor, ids: torch.Tensor):
    DISAGREEMENTS.extend([(len(x), ids)] * (len(ids) != len(x)))
    return (x[:, None] @ weights[ids[: len(x), 0]])[:, 0]


def fused(function):
    function.__annotations__["return"] = torch.Tensor
    return torch.library.custom_op(
        f"subucb_experts::{function.__name__}", function, mutates_args=()
    )


DISAGREEMENTS = []
FUSED = {function: fused(function) for function in (mixture, by_offsets, by_ids)}


def slope_error(closure, twin, params, twins):
    directions = torch.randn(8, len(flat(params)))
    expected = directions.double() @ gradient(twin, twins)[1]
    found = directional_derivatives(closure, params, directions)[1]
    return ((found - expected).norm() / expected.norm()).item()


def around(experts, rows, dtype=torch.float32):
    """The error of the slopes through `experts`, which takes a function's form and the rows."""
    first, x = nn.Linear(WIDTH, WIDTH), torch.randn(*rows, WIDTH)

    def closure(form):
        return lambda: experts(form, first(x).to(dtype)).float().sin().sum()

    params = trainable(first)
    return slope_error(closure(FUSED.get), closure(lambda function: function), params, params)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_router_inside_the_kernel(dtype):
    shapes = (32, WIDTH), (32, WIDTH, 8), (32, 8, WIDTH)
    held = [torch.randn(shape).to(dtype) / 4 for shape in shapes]
    if dtype is torch.float32:
        assert around(lambda form, x: form(mixture)(x, *held), (8, 32)) < 0.1
    else:
        with pytest.raises(ForwardModeError, match=r"subucb_experts.mixture.*router"):
            around(lambda form, x: form(mixture)(x, *held), (8, 32), dtype)


@pytest.mark.parametrize("first_expert", [100, 256])
@pytest.mark.parametrize("kernel", [by_offsets, by_ids])
def test_no_probe_disagrees_with_the_routing(kernel, first_expert):
    weights, routing = torch.randn(2, WIDTH, WIDTH) / 6, torch.tensor([first_expert, 256])
    if kernel is by_ids:
        routing = (torch.arange(256)[:, None] >= first_expert).long()
    assert around(lambda form, x: form(kernel)(x, weights, routing), (256,)) < 1e-3
    assert not DISAGREEMENTS


def test_quantised_experts_behind_grouped_mm():
    ao = pytest.importorskip("torchao.quantization")
    model = language_model("qwen3_moe", moe_intermediate_size=16, initializer_range=0.2)
    model.set_experts_implementation("grouped_mm")
    twin, config = copy.deepcopy(model), {r"re:.*experts\..*_proj": ao.Float8WeightOnlyConfig()}
    ao.quantize_(model, ao.FqnToConfig(config), filter_fn=None)
    for (name, own), other in zip(model.named_parameters(), twin.parameters(), strict=True):
        other.data = own.dequantize() if ".experts." in name else other.data
    model, twin = (
        (torch.manual_seed(0), with_lora(x, target_modules=["v_proj"]))[1] for x in (model, twin)
    )
    batch = token_batch("llama", size=16)
    closures = (lambda own=own: own(**batch).loss for own in (model, twin))
    assert slope_error(*closures, trainable(model), trainable(twin)) < 0.05


def test_layers_on_rows_of_no_example_are_named():
    class Routed(nn.Module):
        def __init__(self):
            super().__init__()
            self.expert, self.head = nn.Linear(4, 4), nn.Linear(4, 2)

        def forward(self, x):
            rows = (x[:, 0] > 0).nonzero()[:, 0]
            return self.head(x.index_add(0, rows, self.expert(x[rows]).tanh()))

    optimizer, x = SubspaceUCB((model := Routed()).parameters()), torch.randn(16, 4)
    with pytest.warns(RuntimeWarning, match="cannot be matched with the batch's examples"):
        optimizer.step(lambda: F.cross_entropy(model(x), (x[:, 1] > 0).long()))
    assert not optimizer.state["run"]["memory"]["plan"]["structure"]["sublayers"]
