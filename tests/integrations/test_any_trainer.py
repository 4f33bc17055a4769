"""Any Trainer becomes forward-only, whatever the order of its bases."""

import collections
import copy
import math

import datasets
import peft
import pytest
import sentence_transformers as st
import torch
import torch.nn.functional as F
import transformers as hf
import trl
from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss

from tests.helpers import flat, language_model, token_batch
from tests.integrations.test_trl import QUIET, ROWS, fit, make_tokenizer
from torch_subucb import RewardError, add_lora, quantize
from torch_subucb.integrations.transformers import ForwardTrainer, forward_only
from torch_subucb.integrations.trl import ForwardGRPOTrainer, _with_positions


@pytest.fixture(params=["forward_only", "last"])
def forward(request):
    if request.param == "last":
        return lambda kind: type("Mine", (kind, ForwardTrainer), {})
    return forward_only


def rows_of(name):
    batch = token_batch(name, size=32)
    return [{key: x[row] for key, x in batch.items()} for row in range(32)]


def test_seq2seq_with_generation(forward, tmp_path):
    args = hf.Seq2SeqTrainingArguments(
        tmp_path, max_steps=25, predict_with_generate=True, generation_max_length=4, **QUIET
    )

    def right(found):
        return {"right": (found.predictions[:, 1] == found.label_ids[:, 0]).mean()}

    data = {"train_dataset": rows_of("t5"), "eval_dataset": rows_of("t5")}
    model = language_model("t5", d_model=32, dropout_rate=0.0)
    trainer = forward(hf.Seq2SeqTrainer)(model, args, compute_metrics=right, **data)
    before = trainer.evaluate()
    trainer.train()
    after = trainer.evaluate()
    assert after["eval_loss"] < before["eval_loss"] / 2
    assert after["eval_right"] > before["eval_right"]


@pytest.mark.parametrize("name", ["Reward", "KTO", "SFT"])
def test_trl_s_trainers_learn_and_count_once(name, forward, tmp_path):
    kind, config = getattr(trl, f"{name}Trainer"), getattr(trl, f"{name}Config")
    model, rows = language_model("llama", initializer_range=0.3, num_labels=1), ROWS
    if name == "Reward":
        model = hf.AutoModelForSequenceClassification.from_config(model.config)
    else:
        pairs = [
            (row, key) for row in ROWS for key in ("chosen", "rejected")[: 1 + (name == "KTO")]
        ]
        rows = [
            {"prompt": x["prompt"], "completion": x[key], "label": key == "chosen"}
            for x, key in pairs
        ]
    options = {"ref_model": copy.deepcopy(model)} if name == "KTO" else {}
    stock = fit(kind, config, rows, copy.deepcopy(model), tmp_path, 2, **options)
    logs = fit(forward(kind), config, rows, model, tmp_path, 12, **options)
    assert logs[0]["loss"] == pytest.approx(stock[0]["loss"], rel=0.02)
    assert logs[-1]["loss"] < 0.9 * logs[0]["loss"]
    assert [x.get("num_tokens") for x in logs[:2]] == [x.get("num_tokens") for x in stock]


def test_sentence_transformers(forward, tmp_path):
    language_model("bert", initializer_range=0.2, hidden_size=32).bert.save_pretrained(tmp_path)
    make_tokenizer().save_pretrained(tmp_path)
    model = st.SentenceTransformer(str(tmp_path), device="cpu")
    pairs = datasets.Dataset.from_list([{"a": x["prompt"], "b": x["chosen"]} for x in ROWS[:8]])
    args = st.SentenceTransformerTrainingArguments(
        str(tmp_path / "out"), max_steps=12, logging_steps=3, **QUIET
    )
    loss = MultipleNegativesRankingLoss(model)
    trainer = forward(st.SentenceTransformerTrainer)(model, args, pairs, loss=loss)
    trainer.train()
    first, *_, last, _ = trainer.state.log_history
    assert last["loss"] < 0.7 * first["loss"]
    assert all(param.grad is None for param in model.parameters())


class Counting(hf.Trainer):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.rows = self.steps = 0
        self.total, self.nested = torch.zeros(()), {"losses": collections.deque()}

    def training_step(self, *args, **kwargs):
        self.steps += 1
        return super().training_step(*args, **kwargs)

    def compute_loss(self, model, inputs, **options):
        loss = super().compute_loss(model, inputs, **options)
        self.rows += len(inputs["labels"])
        self.total += loss.detach()
        self.nested["losses"].append(loss.detach())
        self.log({"own": 1.0})
        return loss


def test_a_trainer_s_own_counters_and_logs(forward, tmp_path):
    args = hf.TrainingArguments(tmp_path, max_steps=4, gradient_accumulation_steps=2, **QUIET)
    trainer = forward(Counting)(language_model("bert"), args, train_dataset=rows_of("bert"))
    total, result = trainer.total, trainer.train()
    assert (trainer.rows, trainer.steps, len(trainer.nested["losses"])) == (64, 8, 8)
    assert sum("own" in entry for entry in trainer.state.log_history) == 8
    assert trainer.total is total
    assert total.item() == pytest.approx(8 * result.training_loss)
    assert sum(trainer.nested["losses"]).item() == pytest.approx(total.item())


def test_only_a_trainer_is_taken():
    assert forward_only(ForwardTrainer) is ForwardTrainer
    with pytest.raises(TypeError, match="subclass of Trainer"):
        forward_only(dict)


def grpo(folder, reward, steps, *, quantized=False, kind=ForwardGRPOTrainer, **options):
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 64, "vocab_size": 14, "eos_token_id": 1}
    model = language_model("llama", initializer_range=0.2, tie_word_embeddings=False, **sizes)
    if quantized:
        lora = peft.LoraConfig(target_modules=["down_proj", "o_proj"], task_type="CAUSAL_LM")
        model = add_lora(quantize(model, bits=8), lora)
    model.save_pretrained(folder / "base")
    model.config._name_or_path = str(folder / "base")  # TRL loads its reference from there
    settings = {"per_device_train_batch_size": 16, "num_generations": 4, "logging_steps": 1}
    settings |= {"max_completion_length": 8, "bf16": False, **QUIET, **options}
    args = trl.GRPOConfig(str(folder), max_steps=steps, lr_scheduler_type="constant", **settings)
    data = datasets.Dataset.from_list([{"prompt": row["prompt"]} for row in ROWS])
    return kind(model, reward, args, data, processing_class=make_tokenizer())


@pytest.mark.parametrize(
    ("options", "rollouts"),
    [
        ({}, 16),
        ({"num_iterations": 2, "gradient_accumulation_steps": 2, "beta": 0.01}, 8),
        ({"quantized": True, "beta": 0.01}, 16),
    ],
)
def test_grpo(tmp_path, options, rollouts):
    rewards = []

    def early_letters(completions, **_):
        rewards.append([sum(word in "abc" for word in text.split()) for text in completions])
        return rewards[-1]

    grpo(tmp_path, early_letters, 16, **options).train()
    assert len(rewards) == rollouts
    assert sum(map(sum, rewards[-3:])) > 1.3 * sum(map(sum, rewards[:3]))


def test_grpo_resumes(tmp_path):
    def length(completions, **_):
        return [float(text.count("a")) for text in completions]

    whole = grpo(tmp_path, length, 4, save_strategy="steps", save_steps=2)
    whole.train()
    resumed = grpo(tmp_path, length, 4)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    assert torch.equal(flat(resumed.model), flat(whole.model))


@pytest.mark.parametrize("value", [math.inf, -math.inf])
def test_grpo_refuses_a_reward_that_is_not_finite(tmp_path, value):
    def broken(completions, **_):
        return [value] * len(completions)

    before = flat((trainer := grpo(tmp_path, broken, 1)).model)
    with pytest.raises(RewardError, match=f"`broken` is {value}"):
        trainer.train()
    assert torch.equal(flat(trainer.model), before)


def count_a(completions, **_):
    return [None, *(float(text.count("a")) for text in completions[1:])]


@pytest.mark.parametrize(
    "options",
    [
        {"quantized": True, "temperature": 0.7, "top_entropy_quantile": 0.5},
        {"use_adaptive_entropy": True, "entropy_target": 9.0, "gradient_accumulation_steps": 3},
    ],
)
def test_grpo_s_first_step_logs_what_trl_s_does(tmp_path, options):
    """A completion that no reward scores is left out, and the entropy's coefficient moves once."""
    found = []
    for kind in (trl.GRPOTrainer, ForwardGRPOTrainer):
        (trainer := grpo(tmp_path, count_a, 1, kind=kind, **options)).train()
        logged = trainer.state.log_history[0]
        found.append([trainer.entropy_coef, *map(logged.get, ("loss", "entropy", "reward"))])
    assert found[1] == pytest.approx(found[0], abs=1e-4)
    assert (trainer._head is not None) == ("quantized" in options)


def test_grpo_s_steps_do_not_depend_on_the_loss_s_value(tmp_path):
    """Under `dapo` that value is the chance imbalance of the lengths, and under `grpo` zero."""
    lengths = []
    for loss_type in ("dapo", "grpo"):
        before = flat((trainer := grpo(tmp_path, count_a, 1, loss_type=loss_type)).model)
        trainer.train()
        lengths.append((flat(trainer.model) - before).norm())
    assert 0.5 < lengths[0] / lengths[1] < 2


def test_grpo_scores_a_padded_prompt_as_it_was_sampled(tmp_path):
    """GPT-2 learns its positions, so counting the padding would change its answer."""
    config = hf.GPT2Config(vocab_size=14, n_embd=16, n_layer=1, n_head=2, initializer_range=0.5)
    model, data = hf.GPT2LMHeadModel(config).eval(), datasets.Dataset.from_list([{"prompt": "a"}])
    model = peft.get_peft_model(model, peft.LoraConfig(fan_in_fan_out=True)).eval()
    args = trl.GRPOConfig(str(tmp_path), bf16=False, **QUIET)
    trainer = ForwardGRPOTrainer(model, count_a, args, data, processing_class=make_tokenizer())
    padded = torch.tensor([[0, 0, 0, 4, 5, 6, 7]])
    with torch.no_grad():
        found = trainer._get_per_token_logps_and_entropies(model, padded, padded.sign(), 2)[0]
        alone = model(padded[:, 3:]).logits[0, 1:3].log_softmax(1)
    torch.testing.assert_close(found[0], alone[[0, 1], [6, 7]])


class Dividing(hf.Trainer):
    def compute_loss(self, model, inputs, num_items_in_batch, return_outputs=False):
        logits, labels = model(inputs["input_ids"]).logits[:, :-1], inputs["labels"][:, 1:]
        return F.cross_entropy(logits.mT, labels, reduction="sum") / num_items_in_batch


def test_an_override_gets_the_step_s_count_of_targets(forward, tmp_path):
    def first_loss(kind):
        torch.manual_seed(0)
        args = hf.TrainingArguments(tmp_path, max_steps=1, gradient_accumulation_steps=2, **QUIET)
        return kind(language_model("llama"), args, train_dataset=rows_of("llama")).train()[1]

    assert first_loss(forward(Dividing)) == pytest.approx(first_loss(hf.Trainer))


def test_grpo_trains_a_prompt_on_the_log_probabilities_of_trl_s(tmp_path):
    def trainer_of(kind):
        torch.manual_seed(0)
        model = language_model("llama", vocab_size=14, initializer_range=0.3)
        prompt = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
        args = trl.GRPOConfig(
            str(tmp_path), max_steps=1, max_completion_length=4, bf16=False, **QUIET
        )
        data = datasets.Dataset.from_list([{"prompt": "a b"}] * 4)
        return kind(
            model, count_a, args, data, processing_class=make_tokenizer(), peft_config=prompt
        )

    ids, trainers = (
        torch.tensor([[4, 5, 6, 7]]),
        list(map(trainer_of, (trl.GRPOTrainer, ForwardGRPOTrainer))),
    )
    with torch.no_grad():
        found = [
            x._get_per_token_logps_and_entropies(x.model, ids, ids.sign(), 2)[0] for x in trainers
        ]
    torch.testing.assert_close(*found)
    assert trainers[1].train().global_step == 1


def test_a_model_that_is_given_pictures_places_its_tokens_itself():
    inputs = {"attention_mask": torch.tensor([[0, 1, 1]])}
    assert _with_positions(dict, **inputs)["position_ids"].tolist() == [[0, 0, 1]]
    assert "position_ids" not in _with_positions(dict, **inputs, pixel_values=torch.zeros(1))
