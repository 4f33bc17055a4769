"""`describe` names exactly what steps move."""

from functools import partial

import pytest
import torch
from torch import nn

from tests.helpers import language_model, token_batch, with_lora
from torch_subucb import SubspaceUCB

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RULES = {
    "default": SubspaceUCB,
    "hashing": partial(SubspaceUCB, sketch="hashing"),
    "differences": partial(SubspaceUCB, oracle="finite-difference"),
    "paper": partial(SubspaceUCB.from_paper, directions=4),
}


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("first", [nn.Linear, partial(nn.Conv1d, kernel_size=1)])
@pytest.mark.parametrize("rule", RULES)
def test_what_is_named_is_what_moves(rule, first, repeats):
    model = nn.Sequential(first(4, 4), nn.LayerNorm(4), nn.Flatten(), nn.Tanh(), nn.Linear(16, 2))
    start, optimizer = [x.clone() for x in model.parameters()], RULES[rule](model.parameters())
    batches = torch.randn(1 if repeats else 16, 16, 4, 4).expand(16, -1, -1, -1)
    for x in batches:
        optimizer.step(closure := lambda: (model(x) - x[:, 0, :2]).square().mean())  # noqa: B023
    for found in (optimizer.describe(), optimizer.describe(closure)):
        for index, (name, param) in enumerate(model.named_parameters()):
            numbered = rule == "paper" and f"parameter {index}" in found.trained  # it has no survey
            assert (name in found.trained or numbered) != torch.equal(param, start[index])


def test_the_summary_is_a_sentence():
    model = language_model("bert", num_hidden_layers=6)
    model = with_lora(model, target_modules=["query", "value"], modules_to_save=["classifier"])
    found = SubspaceUCB(model.parameters()).describe(lambda: model(**token_batch("bert")).loss)
    expected = "Training classifier, and query and value in blocks 2-5 (18 of 26 tensors)."
    assert found.summary == expected


def test_the_same_layers_train_without_the_bandit():
    def moved(**options):
        model = with_lora(language_model("llama", num_hidden_layers=6), target_modules="all-linear")
        start = {name: x.clone() for name, x in model.named_parameters()}
        optimizer = SubspaceUCB(model.parameters(), **options)
        for step in range(16):
            optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
        names = [name for name, x in model.named_parameters() if not torch.equal(x, start[name])]
        assert tuple(names) == optimizer.describe().trained
        return names

    assert moved(ucb=False) == moved()
