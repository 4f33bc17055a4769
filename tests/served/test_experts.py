"""Quantised experts give true slopes, and adapters on experts are named."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, gradient, language_model, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB, directional_derivatives


def slope_error(closure, twin, params, twins):
    directions = torch.randn(8, len(flat(params)))
    expected = directions.double() @ gradient(twin, twins)[1]
    found = directional_derivatives(closure, params, directions)[1]
    return ((found - expected).norm() / expected.norm()).item()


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
    with pytest.warns(RuntimeWarning, match="cannot be matched with the examples"):
        optimizer.step(lambda: F.cross_entropy(model(x), (x[:, 1] > 0).long()))
    assert not optimizer.last_step.explored
