"""`reinforce`: samples, scored by any function, give a loss on the fast path."""

import math

import peft
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, language_model
from torch_subucb import RewardError, SubspaceUCB, add_lora, quantize, reinforce

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PROMPTS = {"input_ids": torch.tensor([[0, 0, 5], [7, 8, 9]])}
PROMPTS["attention_mask"] = (PROMPTS["input_ids"] > 0).long()


def test_where_the_right_class_is_drawn_the_loss_is_its_cross_entropy():
    model, x, y = nn.Linear(4, 3).double(), torch.randn(6, 4).double(), torch.randint(3, (6,))
    closure = reinforce(model, x, lambda found, rows: y[rows] == torch.tensor(found))
    assert closure().item() == pytest.approx(F.cross_entropy(model(x), y).item(), rel=1e-5)
    assert closure.rewards.shape == (6, 3)


def test_classes_are_drawn_by_their_chances_without_replacement_and_never_if_masked():
    logits, seen = torch.tensor([[0.7, 0.2, 0.1, 0.0]]).log().expand(4000, 4), []
    reinforce(nn.Identity(), logits, lambda found, _: seen.extend(found) or found)
    drawn = torch.tensor(seen).view(4000, 4)
    assert (drawn[:, :3].sort().values == torch.arange(3)).all()
    assert drawn.max() == 2
    assert (drawn[:, 0].bincount() / 4000).tolist() == pytest.approx([0.7, 0.2, 0.1], abs=0.03)


def test_equal_rewards_change_nothing():
    model = nn.Linear(4, 3)
    before, optimizer = flat(model), SubspaceUCB(model.parameters())
    optimizer.step(reinforce(model, torch.randn(6, 4), lambda x, _: [0.1] * len(x), samples=3))
    assert optimizer.last_step.reason == "zero gradient"
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("name", ["gpt2", "llama", "t5"])
def test_the_loss_is_that_of_the_best_sample_alone_without_padding(name):
    model, seen = language_model(name, vocab_size=12, eos_token_id=1), []

    def reward(outputs, examples):
        seen[:] = outputs
        assert examples == [0] * 4 + [1] * 4
        return [number == 1 for number in range(8)]

    loss = reinforce(model, PROMPTS, reward, samples=4, max_new_tokens=9)()
    assert all(1 not in tokens[:-1] for tokens in seen)
    inputs = {"input_ids": torch.tensor([[5]]), "labels": torch.tensor(seen[1:2])}
    if name != "t5":
        inputs = {
            "input_ids": torch.tensor([[5, *seen[1]]]),
            "labels": torch.tensor([[-100, *seen[1]]]),
        }
    assert loss.item() == pytest.approx(model(**inputs).loss.item() * len(seen[1]) / 2, rel=1e-4)


@pytest.mark.parametrize("quantized", [False, True])
def test_a_reward_on_text_rises(quantized):
    model = language_model("llama", hidden_size=64, intermediate_size=64, initializer_range=0.2)
    if quantized:
        model = add_lora(quantize(model, bits=8), peft.LoraConfig(target_modules=["down_proj"]))
    optimizer, rewards = SubspaceUCB(model.parameters()), []
    for _ in range(30):
        closure = reinforce(
            model,
            PROMPTS,
            lambda texts, _: [sum(x > 39 for x in t) for t in texts],
            max_new_tokens=3,
        )
        optimizer.step(closure)
        rewards.append(closure.rewards.mean())
    assert sum(rewards[-5:]) / 5 > 3 * rewards[0]


@pytest.mark.parametrize(
    ("reward", "said"),
    [
        (lambda x, _: 1 / 0, "raised ZeroDivisionError"),
        (lambda x, _: [math.nan] * len(x), "is nan for the output"),
        (lambda x, _: [1.0], "1 values for 6 outputs"),
        (lambda x, _: 1.0, "must be a list of numbers"),
        (lambda x, _: [None] * len(x), "must be a list of numbers"),
    ],
)
def test_a_bad_reward(reward, said):
    with pytest.raises(RewardError, match=said):
        reinforce(nn.Linear(4, 3), torch.randn(2, 4), reward)


def test_bad_arguments():
    model = language_model("llama")
    with pytest.raises(ValueError, match="on the left"):
        reinforce(model, {key: x.flip(1) for key, x in PROMPTS.items()}, sum, max_new_tokens=2)
    with pytest.raises(ValueError, match="pass max_new_tokens"):
        reinforce(model, PROMPTS, sum)
    with pytest.raises(ValueError, match="at least 2"):
        reinforce(model, PROMPTS, sum, samples=1)


def test_a_loss_whose_value_cancels_still_gets_a_step_of_the_right_size():
    model, x, y = nn.Linear(4, 3), torch.randn(32, 4), torch.randint(3, (32,))
    optimizer = SubspaceUCB(model.parameters())
    optimizer.step(lambda: (loss := F.cross_entropy(model(x), y)) - loss.detach() + 1e-9)
    assert optimizer.last_step.new_loss < -0.005
