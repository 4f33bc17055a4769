"""The running average of the weights."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers import assert_identical, flat, language_model, mlp, regression, token_batch
from tests.optimizer.test_contract import through_a_file
from torch_subucb import SubspaceUCB
from torch_subucb._constants import STEP


def trained(steps, between=lambda optimizer: None, dtype=torch.float64):
    torch.manual_seed(0)
    model, path = mlp(dtype), []
    optimizer = SubspaceUCB(model.parameters(), seed=0)
    for step in range(steps):
        optimizer.step(regression(model, step))
        path.append(flat(model))
        between(optimizer)
    return model, optimizer, path


def test_it_follows_the_formula_and_beats_the_latest_weights():
    model, optimizer, path = trained(120)
    held_out, expected = regression(model, 999, 500), path[0]
    for step, weights in enumerate(path, 1):
        expected = expected.lerp(weights, min(STEP.average_span / step, 1))
    latest = held_out()
    optimizer.use_average()
    optimizer.use_average()
    torch.testing.assert_close(flat(model), expected, rtol=0, atol=0.02)
    assert held_out() < latest
    optimizer.use_average(False)
    assert torch.equal(flat(model), path[-1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_looking_at_it_changes_no_later_step(dtype):
    looked = trained(20, SubspaceUCB.use_average, dtype)[2]
    assert_identical(looked, trained(20, dtype=dtype)[2])


def test_a_run_that_was_saved_with_its_average_resumes_exactly():
    model, optimizer, _ = trained(20)
    optimizer.use_average()
    resumed = SubspaceUCB((twin := copy.deepcopy(model)).parameters())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    resumed.step(regression(twin, 20))
    assert torch.equal(flat(twin), trained(21)[2][-1])


def test_weights_that_the_user_loads_meanwhile_are_kept():
    model, optimizer, _ = trained(20)
    optimizer.use_average()
    model.load_state_dict((other := mlp(torch.float64)).state_dict())
    optimizer.use_average(False)
    optimizer.use_average()
    assert torch.equal(flat(model), flat(other))


def test_a_large_whole_weight_has_none():
    model = language_model("llama", hidden_size=272, intermediate_size=272)
    optimizer = SubspaceUCB(model.parameters())
    for step in range(3):
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
    state = optimizer.state[model.model.layers[1].mlp.up_proj.weight]
    assert max(x.numel() for x in state.values() if torch.is_tensor(x)) == 272


def test_a_deterministic_objective_keeps_its_latest_weights():
    model = nn.Linear(5, 1)
    optimizer, closure = SubspaceUCB(model.parameters(), rule="deterministic"), regression(model)
    for _ in range(20):
        optimizer.step(closure)
    latest = flat(model)
    optimizer.use_average()
    assert torch.equal(flat(model), latest)
