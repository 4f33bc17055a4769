"""TRL's own trainers."""

import copy

import datasets
import peft
import pytest
import tokenizers
import transformers as hf
import trl

from tests.helpers import language_model
from torch_subucb.integrations.trl import ForwardDPOTrainer, ForwardSFTTrainer

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUIET = {"report_to": [], "disable_tqdm": True, "save_strategy": "no", "use_cpu": True}
WORDS = ["pad", "end", *"abcdefghijkl"]
ROWS = [
    {
        "prompt": " ".join(WORDS[start : start + 2]),
        "chosen": " " + " ".join(WORDS[start + 2 : start + 5]),
        "rejected": " " + " ".join(WORDS[start + 4 : start + 1 : -1]),
    }
    for start in range(2, 10)
] * 4


def make_tokenizer():
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({w: n for n, w in enumerate(WORDS)}))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    return hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="pad", eos_token="end")


def fit(kind, config, rows, model, folder, steps, **options):
    args = config(folder, max_steps=steps, logging_steps=1, gradient_accumulation_steps=2, **QUIET)
    data, tokenizer = datasets.Dataset.from_list(rows), make_tokenizer()
    trainer = kind(model, args=args, train_dataset=data, processing_class=tokenizer, **options)
    trainer.train()
    assert all(param.grad is None for param in model.parameters())
    return trainer.state.log_history[:-1]


def adapters(lora):
    return {"peft_config": peft.LoraConfig(target_modules="all-linear")} if lora else {}


@pytest.mark.parametrize("lora", [False, True])
def test_sft(tmp_path, lora):
    model = language_model("llama", initializer_range=0.3)
    rows = [{"prompt": row["prompt"], "completion": row["chosen"]} for row in ROWS]
    stock = fit(trl.SFTTrainer, trl.SFTConfig, rows, copy.deepcopy(model), tmp_path, 1)
    logs = fit(ForwardSFTTrainer, trl.SFTConfig, rows, model, tmp_path, 33, **adapters(lora))
    assert logs[-1]["loss"] < 0.5 * logs[0]["loss"]
    for name in ("loss", "num_tokens", "entropy"):
        assert logs[0][name] == pytest.approx(stock[0][name], rel=0.02)


@pytest.mark.parametrize("lora", [False, True])
def test_dpo(tmp_path, lora):
    model = language_model("llama", initializer_range=0.3)
    options = adapters(lora) or {"ref_model": copy.deepcopy(model)}
    logs = fit(ForwardDPOTrainer, trl.DPOConfig, ROWS, model, tmp_path, 12, **options)
    assert logs[0]["loss"] == pytest.approx(0.693, abs=0.02)
    assert logs[-1]["loss"] < 0.5
    assert logs[-1]["rewards/accuracies"] > 0.9
