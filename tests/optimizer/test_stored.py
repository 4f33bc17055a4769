"""State that a release wrote must open in every later one. Never rewrite the stored file."""

from pathlib import Path

import pytest
import torch

from tests.helpers import language_model, token_batch
from torch_subucb import SubspaceUCB

STORED = Path(__file__).with_name("state-v1.pt")  # after six steps


def tiny_model():
    return language_model("bert", hidden_size=4, intermediate_size=4, max_position_embeddings=8)


def test_version_1_opens():
    model = tiny_model()
    optimizer = SubspaceUCB(model.parameters())
    optimizer.load_state_dict(torch.load(STORED))
    for step in range(3):
        optimizer.step(lambda: model(**token_batch("bert", step)).loss)  # noqa: B023
    assert optimizer.last_step.accepted
    assert optimizer.state["run"]["steps"] == 9


def test_a_newer_version_is_refused():
    state = torch.load(STORED)
    state["format"]["version"] += 99
    with pytest.raises(ValueError, match="Upgrade"):
        SubspaceUCB(tiny_model().parameters()).load_state_dict(state)
