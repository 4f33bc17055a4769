"""`finetune` and `predict`, from a config to a model that stock libraries load."""

import json
import os

import datasets
import peft
import pytest
import torch
import transformers

from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.data.records import Row
from torch_subucb._finetune.runs.run import Run

WORDS = ["task.prompt={text} It was", "task.label_words={negative: bad, positive: good}"]
PHRASES = [WORDS[0], "task.label_words={negative: not good, positive: not very bad}"]
COMPLETION = ["task.kind=completion", "task.prompt={label} It was", "task.completion={text}"]
CASES = {
    "head": ("bert", []),
    "head, all weights": ("bert", ["model.adapter=none"]),
    "head, bf16": ("bert", ["model.adapter=none", "model.dtype=bfloat16"]),
    "head, F1": ("bert", ["task.objective=f1", "train.batch_size=24"]),
    "label words": ("llama", WORDS),
    "label phrases": ("llama", PHRASES),
    "completion": ("llama", [*COMPLETION, "train.accumulate=2"]),
    "text, all weights": ("llama", ["task.kind=text", "model.adapter=none"]),
    "reverse=head": ("llama", [*COMPLETION, "optimizer.reverse=head"]),
    "reverse=all, int4": ("llama", [*COMPLETION, "optimizer.reverse=all", "model.quantize=int4"]),
    "prefix": ("llama", [*COMPLETION, "model.adapter=prefix"]),
    "prompt": ("llama", [*WORDS, "model.adapter=prompt"]),
    "int8": ("llama", [*COMPLETION, "model.quantize=int8"]),
    "head, int4": ("bert", ["model.quantize=int4"]),
    "head, nf4": ("bert", ["model.quantize=nf4"]),
    "nf4": ("llama", [*COMPLETION, "model.quantize=nf4", "model.dtype=bfloat16"]),
}


def metrics(config):
    return json.loads((config.parent / "out" / "metrics.json").read_text())


@pytest.mark.parametrize("case", CASES)
def test_learns_and_predicts(case, assets, config, command):
    model, overrides = CASES[case]
    seen = f"data.validation={assets / 'data/train.jsonl'}"  # a random model need not generalise
    command("finetune", config, f"model.name={assets / model}", seen, "train.steps=24", *overrides)
    before, after = metrics(config)["validation"]
    assert after["f1"] > before["f1"] if "F1" in case else after["loss"] < before["loss"]
    out = config.parent / "out"
    assert (out / "loss.png").stat().st_size > 0
    printed = command("predict", out, "--file", assets / "data/test.jsonl", "--max-new-tokens", 3)
    predictions = list(map(json.loads, printed.splitlines()))
    assert len(predictions) == 16
    if "f1" in after:
        truths = map(json.loads, (assets / "data/test.jsonl").read_text().splitlines())
        right = sum(p["label"] == t["label"] for p, t in zip(predictions, truths, strict=True))
        assert right / 16 == metrics(config)["test"]["accuracy"]
    else:
        assert all(len(p["completion"].split()) <= 3 for p in predictions)


def test_stock_libraries_load_the_adapter(config, command):
    command("finetune", config)
    out = config.parent / "out"
    model = peft.AutoPeftModelForSequenceClassification.from_pretrained(out / "model").eval()
    inputs = transformers.AutoTokenizer.from_pretrained(out / "model")(
        "a good film", return_tensors="pt"
    )
    predicted = json.loads(command("predict", out, "a good film"))
    assert model(**inputs).logits.softmax(1).max().item() == pytest.approx(
        predicted["probability"], abs=1e-4
    )


def test_data_that_datasets_loads(assets, config, command, tmp_path):
    """A folder laid out as a hub repository is, with classes stored as numbers."""
    rows = datasets.Dataset.from_json(str(assets / "data/train.jsonl"), cache_dir=str(tmp_path))
    rows.class_encode_column("label").to_parquet(tmp_path / "set/data/train-00000-of-00001.parquet")
    command("finetune", config, f"data.name={tmp_path / 'set'}")
    assert metrics(config)["labels"] == ["negative", "positive"]


def test_truncation_keeps_the_suffix_and_the_completion(assets, config, command):
    settings = [f"model.name={assets / 'llama'}", "data.max_length=6"]
    task = Run(load_config(config, [*settings, *WORDS])).task
    (example,) = task.encode(Row({"text": "film " * 50, "label": "Positive"}, ""))
    assert task.tokenizer.decode(example.ids) == "film film film It was"
    assert (example.targets, example.dropped) == ([1], 47)
    command("finetune", config, *settings, *WORDS)
    assert metrics(config)["truncated"]["train"] > 0

    reverse = ["task.kind=completion", WORDS[0], "task.completion={label}"]
    task = Run(load_config(config, [*settings, *reverse])).task
    (example,) = task.encode(Row({"text": "film " * 50, "label": "not bad"}, ""))
    assert task.tokenizer.decode(example.ids) == "film It was not bad <end>"


@pytest.mark.parametrize("adapter", ["lora", "prefix", "prompt"])
def test_padding_does_not_change_the_loss(assets, config, adapter):
    settings = [f"model.name={assets / 'llama'}", f"model.adapter={adapter}", *COMPLETION]
    run = Run(load_config(config, settings))
    batch = run.examples["train"][:8]
    assert torch.isclose(run.task.loss([batch]), run.task.loss([[one] for one in batch]))


def test_micro_batches_step_like_one_batch(config):
    moves = []
    for split in (["train.batch_size=16"], ["train.accumulate=2"]):
        run = Run(load_config(config, ["train.steps=4", *split]))
        run.model.double()
        start = torch.cat([p.detach().flatten() for p in run.trainable().values()])
        list(run.steps())
        moves.append(torch.cat([p.detach().flatten() for p in run.trainable().values()]) - start)
    assert (moves[0] - moves[1]).norm() < 1e-2 * moves[0].norm()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.stpes=3", "Did you mean `steps`?"),
        ("model.steps=3", "Did you mean `train.steps`?"),
        ("train.steps=0", "must be positive"),
        ("model.adapter=lroa", "Did you mean `lora`?"),
        ("optimizer.name=mezzo", "Did you mean `mezo`?"),
        ("optimizer.direction=3", "Did you mean `directions`?"),
        ("optimizer.lr=-1", "lr must be"),
        ("version=3", "Upgrade"),
        ("task.kind=text", "is an encoder"),
        ("task.prompt={txet}", "line 1: there is no `txet`"),
        ("model.targets=[nowhere]", "model.targets"),
        ("model.name=/no/such/model", "There is no file or folder /no/such/model."),
        ("data.name=tests/finetun", "Did you mean tests/finetune?"),
        ("data.name=rows.csv", "There is no file or folder rows.csv."),
        ("task.label=lable", "Did you mean `label`?"),
        ("task.objective=exact_match", "has no task.objective"),
    ],
)
def test_bad_settings(config, command, override, message):
    assert message in command("finetune", config, override, status=2)
    assert not (config.parent / "out").exists()


def test_predict_answers_for_an_empty_text(config, command):
    command("finetune", config, "train.steps=1")
    assert json.loads(command("predict", config.parent / "out", ""))["probability"] >= 0.5


def test_the_command_line_limits_kernel_caches_unless_the_user_has(config, command, monkeypatch):
    monkeypatch.delenv("ONEDNN_PRIMITIVE_CACHE_CAPACITY", raising=False)
    monkeypatch.setenv("LRU_CACHE_CAPACITY", "500")
    command("finetune", config, "train.steps=1")
    assert os.environ["ONEDNN_PRIMITIVE_CACHE_CAPACITY"] == "64"
    assert os.environ["LRU_CACHE_CAPACITY"] == "500"
