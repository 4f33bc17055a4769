"""Tiny models on disk, a tiny data set, and the command line run in this process."""

import json
import random

import pytest
import torch
import transformers
import yaml
from tokenizers import Tokenizer, models, pre_tokenizers

from tests.helpers import VOCABULARY, language_model
from torch_subucb._finetune.cli import main

MOODS = {"negative": ["bad", "dull", "awful"], "positive": ["good", "fine", "great"]}
FILLERS = "the film plot is very a and".split()
WORDS = [
    "<end>",
    "<unk>",
    "It",
    "was",
    "not",
    *MOODS,
    *FILLERS,
    *MOODS["negative"],
    *MOODS["positive"],
]


@pytest.fixture(scope="session")
def assets(tmp_path_factory):
    folder, stream = tmp_path_factory.mktemp("assets"), random.Random(0)
    words = [*WORDS, *(f"w{number}" for number in range(len(WORDS), VOCABULARY))]
    core = Tokenizer(models.WordLevel({word: n for n, word in enumerate(words)}, "<unk>"))
    core.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<end>")
    for name in ("llama", "bert"):
        torch.manual_seed(0)
        model = language_model(
            name, initializer_range=0.2, eos_token_id=0, hidden_size=64, intermediate_size=64
        )
        (model.bert if name == "bert" else model).save_pretrained(folder / name)
        tokenizer.save_pretrained(folder / name)  # it has no pad token
    (folder / "data").mkdir()
    for split, size in (("train", 48), ("validation", 16), ("test", 16)):
        with (folder / "data" / f"{split}.jsonl").open("w") as file:
            for label in stream.choices(list(MOODS), k=size):
                text = [
                    *stream.sample(FILLERS, stream.randint(1, 3)),
                    *stream.choices(MOODS[label], k=2),
                ]
                print(json.dumps({"text": " ".join(text), "label": label}), file=file)
    return folder


@pytest.fixture
def config(assets, tmp_path):
    """A config for the encoder with LoRA and a new head. It writes to `out` beside itself."""
    path = tmp_path / "config.yaml"
    settings = {
        "output": str(tmp_path / "out"),
        "model": {"name": str(assets / "bert"), "rank": 2},
        "data": {"name": str(assets / "data")},
        "train": {"steps": 6, "batch_size": 8, "evaluations": 1},
    }
    path.write_text(yaml.safe_dump(settings))
    return path


@pytest.fixture
def command(capsys):
    """Runs the command line, checks its exit status, and returns all that it printed."""

    def run(*words, status=0):
        capsys.readouterr()
        code, printed = main(list(map(str, words))), capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status else printed.out

    return run
