import math

import peft
import pytest
import torch
import transformers
from accelerate import Accelerator
from transformers import TrainerCallback, TrainingArguments

from tests.helpers import examples, flat, language_model, token_batch, with_lora
from torch_subucb import SubspaceUCB
from torch_subucb.baselines import MeZO
from torch_subucb.integrations.transformers import ForwardTrainer


def make_trainer(folder, name="llama", *, model=None, options=None, **arguments):
    torch.manual_seed(0)
    model = model or language_model(name, initializer_range=0.2)
    settings = {"max_steps": 4, "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
    args = TrainingArguments(str(folder), **settings | arguments)
    data = {"train_dataset": examples(name, 0, 44), "eval_dataset": examples(name, 1, 16)}
    return ForwardTrainer(model, args, **data, **options or {})


def test_the_default_arguments_learn_evaluate_and_log(tmp_path):
    events = []

    class Listener(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            events.append(flat(model))

        on_optimizer_step = on_pre_optimizer_step

    options = {"callbacks": [Listener()]}
    trainer = make_trainer(tmp_path, options=options, max_steps=20, logging_steps=5)
    before = trainer.evaluate()["eval_loss"]
    result = trainer.train()
    logs = [log for log in trainer.state.log_history if "loss" in log]
    assert trainer.evaluate()["eval_loss"] < result.training_loss < before
    assert len(logs) == 4
    assert logs[0]["accepted"] > 0.5
    assert 1 > logs[0]["learning_rate"] > logs[1]["learning_rate"] > 0.1
    assert not torch.equal(events[0], events[1])
    assert all(param.grad is None for param in trainer.model.parameters())


@pytest.mark.parametrize("name", ["llama", "bert"])
def test_micro_batches_step_like_one_batch(tmp_path, name):
    """The last step has micro-batches of 8 and 4."""
    quiet = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0} if name == "bert" else {}
    weights = []
    for size, parts in ((16, 1), (8, 2)):
        torch.manual_seed(0)
        model = language_model(name, initializer_range=0.2, **quiet).double()
        start = flat(model)
        arguments = {"per_device_train_batch_size": size, "gradient_accumulation_steps": parts}
        make_trainer(tmp_path, name, model=model, max_steps=3, **arguments).train()
        weights.append(flat(model) - start)
    assert (weights[0] - weights[1]).norm() < 1e-2 * weights[0].norm()


@pytest.mark.parametrize("name", ["llama", "bert"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, name):
    arguments = {"max_steps": 7, "gradient_accumulation_steps": 2}
    whole = make_trainer(tmp_path, name, save_strategy="steps", save_steps=2, **arguments)
    whole.train()
    resumed = make_trainer(tmp_path, name, **arguments)
    # Resumed within a later epoch, transformers 4 shuffles the data differently.
    step = 2 if transformers.__version__.startswith("4.") else 4
    resumed.train(resume_from_checkpoint=str(tmp_path / f"checkpoint-{step}"))
    assert torch.equal(flat(whole.model), flat(resumed.model))


@pytest.mark.parametrize(
    "adapter",
    [
        peft.LoraConfig(r=2, task_type="CAUSAL_LM"),
        peft.PrefixTuningConfig(num_virtual_tokens=3, task_type="CAUSAL_LM"),
        peft.PromptTuningConfig(num_virtual_tokens=3, task_type="CAUSAL_LM"),
    ],
    ids=["lora", "prefix", "prompt"],
)
def test_peft(tmp_path, adapter):
    model = peft.get_peft_model(language_model("llama", initializer_range=0.2), adapter)
    trainer = make_trainer(tmp_path, model=model, max_steps=25)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before - 0.01


def test_mixed_precision_and_checkpointing(tmp_path):
    trainer = make_trainer(tmp_path, bf16=True, gradient_checkpointing=True, logging_steps=4)
    trainer.train()
    assert trainer.state.log_history[0]["accepted"] > 0.5


def test_learning_rates(tmp_path):
    def rate(**arguments):
        return make_trainer(tmp_path, **arguments).create_optimizer().defaults["lr"]

    mezo = {"optimizer_cls_and_kwargs": (MeZO, {"eps": 0.01})}
    assert (rate(), rate(learning_rate=0.5)) == (1, 0.5)
    assert (rate(options=mezo), rate(options=mezo, learning_rate=2e-4)) == (1e-6, 2e-4)
    with pytest.warns(UserWarning, match="suits Adam"):
        assert rate(learning_rate=2e-4) == 1
    assert make_trainer(tmp_path, options=mezo).train().global_step == 4


def test_nan_is_logged_as_nan(tmp_path):
    options = {"compute_loss_func": lambda outputs, *_, **__: outputs.logits.sum() * math.nan}
    trainer = make_trainer(tmp_path, options=options, logging_steps=2)
    start = flat(trainer.model)
    trainer.train()
    assert math.isnan(trainer.state.log_history[0]["loss"])
    assert trainer.state.log_history[0]["accepted"] == 0
    assert torch.equal(flat(trainer.model), start)


def test_refusals(tmp_path):
    with pytest.raises(TypeError, match="takes SubspaceUCB"):
        make_trainer(tmp_path, options={"optimizer_cls_and_kwargs": (torch.optim.AdamW, {})})
    with pytest.raises(NotImplementedError, match="fp16"):
        make_trainer(tmp_path, fp16=True)


def test_an_accelerate_loop_resumes(tmp_path):
    def train(steps, resume=False):
        torch.manual_seed(0)
        accelerator, model = Accelerator(cpu=True), with_lora(language_model("llama"))
        optimizer = SubspaceUCB(model.parameters())
        schedule = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.5)
        model, optimizer, schedule = accelerator.prepare(model, optimizer, schedule)
        if resume:
            accelerator.load_state(tmp_path)
        for step in steps:
            parts = [token_batch("llama", 2 * step + part) for part in range(2)]
            optimizer.step(lambda: sum(model(**part).loss for part in parts) / 2)  # noqa: B023
            schedule.step()
        accelerator.save_state(tmp_path)
        return flat(model)

    whole, half = train(range(6)), train(range(3))
    assert not torch.equal(whole, half)
    assert torch.equal(whole, train(range(3, 6), resume=True))


def test_weight_decay_is_adamw_s(tmp_path):
    def weights(**arguments):
        trainer = make_trainer(tmp_path, max_steps=1, lr_scheduler_type="constant", **arguments)
        trainer.train()
        trainer.optimizer.optimizer.use_average(False)
        return trainer.model.lm_head.weight, trainer.model.model.norm.weight

    (head, norm), (decayed, same) = weights(), weights(weight_decay=100.0)
    torch.testing.assert_close(decayed, head * (1 - 100 * TrainingArguments.learning_rate))
    assert torch.equal(norm, same)


def test_training_ends_with_the_averaged_weights_and_its_last_checkpoint_holds_them(tmp_path):
    trainer = make_trainer(tmp_path, max_steps=20, save_strategy="steps", save_steps=20)
    trainer.train()
    saved = type(trainer.model).from_pretrained(tmp_path / "checkpoint-20")
    assert torch.equal(flat(saved), ended := flat(trainer.model))
    trainer.optimizer.optimizer.use_average(False)
    assert not torch.equal(flat(trainer.model), ended)
