"""State that a release wrote must open in every later one. Never rewrite the stored files."""

from pathlib import Path

import pytest
import torch

from tests.helpers import assert_identical, language_model, token_batch
from torch_subucb import SubspaceUCB
from torch_subucb._oracle.duals import tensors_in
from torch_subucb._stored import from_plain


def stored(version):
    """After six steps."""
    return torch.load(Path(__file__).with_name(f"state-v{version}.pt"))


def tiny_model():
    return language_model("bert", hidden_size=4, intermediate_size=4, max_position_embeddings=8)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_state_opens_and_trains_on(version):
    model = tiny_model()
    optimizer = SubspaceUCB(model.parameters())
    optimizer.load_state_dict(stored(version))
    for step in range(3):
        optimizer.step(lambda: model(**token_batch("bert", step)).loss)  # noqa: B023
    assert optimizer.last_step.accepted
    assert optimizer.state["run"]["steps"] == 9


def test_a_migration_loses_nothing():
    optimizer = SubspaceUCB(tiny_model().parameters())
    optimizer.load_state_dict(old := stored(2))
    before, after = (own["state"]["run"]["memory"] for own in (old, optimizer.state_dict()))
    assert_identical(list(tensors_in([before])), list(tensors_in([after])))
    pace, response = (before["minibatch"][key] for key in ("hidden", "responses"))
    assert after["minibatch"]["hidden"]["step_scale"] == pace["boldness"]
    variances = [own["variance"] for own in after["minibatch"]["responses"].values()]
    assert variances == [own["doubt"] for own in response.values()] != []


def test_step_scales_are_brought_into_range_in_parked_states_too():
    optimizer, old = SubspaceUCB(tiny_model().parameters()), stored(3)
    memory = old["state"]["run"]["memory"]
    memory["minibatch"]["hidden"]["step_scale"] = 4.0
    memory["parked"] = [dict(memory)]
    optimizer.load_state_dict(old)
    (parked,) = from_plain(optimizer.state["run"]["memory"]).parked
    assert parked.minibatch.hidden.step_scale == 1


def test_a_newer_version_is_refused():
    state = stored(1)
    state["format"]["version"] += 99
    with pytest.raises(ValueError, match="Upgrade"):
        SubspaceUCB(tiny_model().parameters()).load_state_dict(state)
