"""`reinforce`: samples, scored by any function, give a loss on the fast path."""

import copy
import math
import re
from unittest.mock import patch

import peft
import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from torch import nn

from tests.finetune.conftest import byte_tokenizer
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


def test_a_run_of_equal_rewards_is_not_taken_for_a_repeated_batch():
    optimizer = SubspaceUCB((model := nn.Linear(3, 3)).parameters())
    for x in torch.randn(4, 4, 3):
        optimizer.step(reinforce(model, x, lambda outputs, _: [1] * len(outputs)))
        assert not optimizer.last_step.deterministic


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


def first_wins(seen):
    """A reward for each prompt's first sample alone, of two."""
    return lambda outputs, _: seen.extend(outputs[::2]) or [1, 0] * (len(outputs) // 2)


def log_probability(model, inputs, answer, temperature=1.0):
    ids = torch.cat([inputs["input_ids"], torch.tensor([answer[:-1]], dtype=torch.long)], 1)
    logits = model(**inputs | {"input_ids": ids}).logits[0, -len(answer) :] / temperature
    return logits.log_softmax(1)[range(len(answer)), answer].sum().item()


def test_an_answer_is_scored_with_the_images_that_it_was_sampled_with():
    """The first prompt has both images."""
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    vision = hf.CLIPVisionConfig(**sizes, num_hidden_layers=2, image_size=4, patch_size=4)
    text = language_model("llama", initializer_range=0.3).config
    config = hf.LlavaConfig(vision_config=vision, text_config=text, image_token_index=9)
    model, seen = hf.LlavaForConditionalGeneration(config).eval(), []
    ids, images = torch.tensor([[9, 9, 5], [6, 7, 8]]), torch.randn(2, 3, 4, 4)
    with patch.object(
        model, "generate", lambda **_: F.pad(ids.repeat_interleave(2, 0), (0, 2), value=4)
    ):
        inputs = {"input_ids": ids, "pixel_values": images}
        loss = reinforce(model, inputs, first_wins(seen), samples=2, max_new_tokens=2)()
    alone = ({"input_ids": ids[:1], "pixel_values": images}, {"input_ids": ids[1:]})
    expected = sum(log_probability(model, x, own) for x, own in zip(alone, seen, strict=True))
    assert loss.item() == pytest.approx(-expected / 2, rel=1e-4)


def test_a_prompt_may_be_embeddings():
    model, ids, seen = language_model("llama", initializer_range=0.3), torch.tensor([[5, 6]]), []
    inputs = {"inputs_embeds": model.get_input_embeddings()(ids).detach()}
    loss = reinforce(model, inputs, first_wins(seen), samples=2, max_new_tokens=3)()
    assert -loss.item() == pytest.approx(log_probability(model, {"input_ids": ids}, *seen), 1e-4)


@pytest.mark.parametrize("temperature", [1.0, 0.5])
def test_it_samples_what_it_scores_whatever_the_checkpoint_says(temperature):
    model, seen = language_model("llama", vocab_size=6, initializer_range=0.3), []
    own = {"repetition_penalty": 9.0, "suppress_tokens": [3], "min_p": 0.5, "num_beams": 3}
    vars(model.generation_config).update(own)
    inputs, options = {"input_ids": torch.tensor([[4, 5]])}, {"temperature": temperature}

    def first(outputs, _):
        seen.extend(outputs)
        return [1] + [0] * (len(outputs) - 1)

    loss = reinforce(model, inputs, first, samples=4000, max_new_tokens=1, **options)()
    chances = (model(**inputs).logits[0, -1] / temperature).softmax(0)
    drawn = torch.tensor(seen).flatten().bincount(minlength=6) / 4000
    assert drawn.tolist() == pytest.approx(chances.tolist(), abs=0.03)
    assert -loss.item() == pytest.approx(log_probability(model, inputs, seen[0], temperature), 1e-4)
    assert own.items() <= vars(model.generation_config).items()


def test_an_answer_ends_at_a_stop_string():
    model, tokenizer = language_model("llama", vocab_size=259, eos_token_id=0), byte_tokenizer()
    inputs, seen = {"input_ids": torch.tensor([[5]])}, []
    options = {"tokenizer": tokenizer, "stop_strings": list("abcdefghijklmnopqrstuvwxyz")}
    model.lm_head.register_forward_hook(
        lambda *call: call[2] - 99 * ((torch.arange(259) - 50).abs() > 44)
    )

    def shortest(texts, _):
        seen.extend(texts)
        return [text == min(texts, key=len) for text in texts]

    loss = reinforce(model, inputs, shortest, samples=3, max_new_tokens=40, **options)()
    assert len(set(map(len, seen))) > 1
    assert all(re.fullmatch("[^a-z]*[a-z]", text) for text in seen)
    answer = tokenizer.encode(min(seen, key=len))
    assert -loss.item() == pytest.approx(log_probability(model, inputs, answer), 1e-4)


def test_a_reward_of_none_leaves_its_output_out():
    logits = torch.randn(3, 3)
    table = [[None, -1.0, -3.0], [None, -1.0, None], [None] * 3]
    closure = reinforce(
        nn.Identity(), logits, lambda x, n: [table[b][a] for a, b in zip(x, n, strict=True)]
    )
    assert closure().item() == pytest.approx(-logits[0].log_softmax(0)[1].item() / 3)
    assert closure.rewards.isnan().sum() == 6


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
        (lambda x, _: ["one"] * len(x), "must be a list of numbers"),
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
    twin, optimizer = copy.deepcopy(model), SubspaceUCB(model.parameters())
    optimizer.step(lambda: (loss := F.cross_entropy(model(x), y)) - loss.detach() + 1e-9)
    SubspaceUCB(twin.parameters()).step(lambda: F.cross_entropy(twin(x), y))
    assert optimizer.last_step.accepted
    torch.testing.assert_close(model.weight, twin.weight)
