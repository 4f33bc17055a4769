"""State that a release wrote must open in every later one. Never rewrite the stored files."""

import copy
from pathlib import Path

import peft
import pytest
import torch

from tests.helpers import assert_identical, language_model, mlp, regression, token_batch
from torch_subucb import SubspaceUCB, add_lora, linear_targets, quantize
from torch_subucb._optimizer.schema import from_plain


def stored(version):
    """After six steps."""
    return torch.load(Path(__file__).with_name(f"state-v{version}.pt"))


def tiny_model():
    return language_model("bert", hidden_size=4, intermediate_size=4, max_position_embeddings=8)


@pytest.mark.parametrize("version", range(1, 9))
def test_a_stored_state_opens_and_trains_on(version):
    model = tiny_model()
    optimizer = SubspaceUCB(model.parameters())
    optimizer.load_state_dict(stored(version))
    for step in range(3):
        optimizer.step(lambda: model(**token_batch("bert", step)).loss)  # noqa: B023
    assert optimizer.last_step.accepted
    assert optimizer.state["run"]["steps"] == 9


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_migration_keeps_the_inputs_statistics_and_the_schedule_s_place(version):
    optimizer, old = SubspaceUCB(tiny_model().parameters()), stored(version)
    memory = old["state"]["run"]["memory"]
    if version > 2:
        memory["parked"] = [dict(memory)]
    optimizer.load_state_dict(old)
    new = from_plain(optimizer.state["run"]["memory"])
    assert new.by_example.steps == memory["minibatch"]["steps"] > 0
    params = optimizer.param_groups[0]["params"]
    for index, own in memory["minibatch"]["moments"].items():
        assert torch.equal(optimizer.state[params[index]]["mean"], own["mean"])


def test_version_7_s_responses_and_statistics_carry_over_and_its_adapter_trains_on():
    torch.manual_seed(0)
    model, saved = language_model("llama", initializer_range=0.2), stored("7-readme")
    model = add_lora(model, peft.LoraConfig(r=2, target_modules=linear_targets(model)))
    peft.set_peft_model_state_dict(model, saved["adapter"])
    optimizer, held_out = SubspaceUCB(model.parameters()), token_batch("llama", 99, 32)
    optimizer.load_state_dict(saved["optimizer"])
    old = saved["optimizer"]["param_groups"][0]["run"][1]["memory"]["minibatch"]
    new, params = optimizer.state["run"]["memory"]["by_example"], list(model.parameters())
    assert new["steps"] == old["controller"]["steps"] == 12
    assert len(old["responses"]) == 4
    for key, response in old["responses"].items():
        assert torch.equal(new["responses"][key]["matrix"], response["matrix"])
    for index, inputs in old["inputs"].items():
        assert torch.equal(optimizer.state[params[index]]["square"], inputs["square"])
    assert model(**held_out).loss.item() == pytest.approx(saved["loss"], rel=1e-4)
    for step in range(12, 36):
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
    assert model(**held_out).loss < 0.95 * saved["loss"]


@pytest.mark.parametrize("version", range(1, 6))
def test_a_pickled_optimizer_that_stored_no_version_is_migrated_alike(version):
    loaded, unpickled = (SubspaceUCB(tiny_model().parameters()) for _ in range(2))
    loaded.load_state_dict(stored(version))
    unpickled.__setstate__(unpickled.__getstate__() | {"state": stored(version)["state"]})
    assert_identical(unpickled.state["run"], loaded.state["run"])


def readme_model():
    """The README's program at 87c8844."""
    torch.manual_seed(0)
    model = quantize(language_model("llama", initializer_range=0.2), bits=4)
    return add_lora(model, peft.LoraConfig(r=2, target_modules=["down_proj", "o_proj", "v_proj"]))


def test_the_readme_s_program_of_the_third_release_resumes():
    model, saved = readme_model(), stored("4-readme")
    peft.set_peft_model_state_dict(model, saved["adapter"])
    optimizer, held_out = SubspaceUCB(model.parameters()), token_batch("llama", 99, 32)
    optimizer.load_state_dict(saved["optimizer"])
    start = model(**held_out).loss
    assert start.item() == pytest.approx(saved["loss"], rel=0.05)
    for step in range(6, 18):
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
    assert model(**held_out).loss < 0.95 * start


@pytest.mark.parametrize("rule", ["shared", "deterministic"])
def test_the_other_rules_states_of_version_4_train_on(rule):
    model, saved = mlp(), stored("4-rules")[rule]
    model.load_state_dict(saved["model"])
    optimizer = SubspaceUCB(model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    for step in range(6, 12):
        optimizer.step(regression(model, step * (rule == "shared")))
        assert optimizer.last_step.accepted


def test_a_state_whose_model_had_empty_parameters_resumes():
    """cb3b956's `quantize` gave some layers one, and a state names parameters by their number."""
    model = mlp()
    old = SubspaceUCB([torch.nn.Parameter(torch.empty(0)), *model.parameters()])
    for step in range(3):
        old.step(regression(model, step))
    twin = copy.deepcopy(model)
    new = SubspaceUCB(twin.parameters())
    new.load_state_dict(old.state_dict())
    old.step(regression(model, 3))
    new.step(regression(twin, 3))
    assert all(map(torch.equal, model.parameters(), twin.parameters()))


def test_a_newer_version_is_refused():
    state = stored(1)
    state["format"]["version"] += 99
    with pytest.raises(ValueError, match="Upgrade"):
        SubspaceUCB(tiny_model().parameters()).load_state_dict(state)
