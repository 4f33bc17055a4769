"""Tiny models on disk, a tiny data set, and the command line run in this process."""

import json
import random

import pytest
import torch
import transformers
import yaml
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from tests.helpers import VOCABULARY, language_model
from torch_subucb._finetune.cli import main
from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.runs.run import Run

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


CHAT = (
    "{% for m in messages %}<open>{{ m.role }}\n{{ m.content }}<shut>\n{% endfor %}"
    "{% if add_generation_prompt %}<open>assistant\n{% endif %}"
)


def byte_tokenizer(special=()):
    words = ["<end>", "<open>", "<shut>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    core = Tokenizer(models.BPE({word: n for n, word in enumerate(words)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens([*words[:3], *sorted(set(special))])
    marks = {"bos_token": "<open>"} if special else {}
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token="<end>", chat_template=CHAT, **marks
    )


def save_byte_model(folder):
    """A causal LM with a chat template, whose tokens are bytes."""
    (tokenizer := byte_tokenizer()).save_pretrained(folder)
    sizes = {"hidden_size": 64, "intermediate_size": 64, "vocab_size": len(tokenizer)}
    torch.manual_seed(0)
    language_model("llama", initializer_range=0.2, eos_token_id=0, **sizes).save_pretrained(folder)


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
    tokenizer.add_special_tokens({"mask_token": "<mask>"})
    torch.manual_seed(0)
    sizes = {"d_model": 64, "d_ff": 64, "d_kv": 16, "num_heads": 2, "num_layers": 2}
    t5 = transformers.T5Config(
        vocab_size=VOCABULARY + 1, **sizes, eos_token_id=0, decoder_start_token_id=1
    )
    model.config.vocab_size += 1
    others = {
        "t5": transformers.T5ForConditionalGeneration(t5),
        "masked": transformers.BertForMaskedLM(model.config),
    }
    for name, model in others.items():
        model.save_pretrained(folder / name)
        tokenizer.save_pretrained(folder / name)
    save_byte_model(folder / "bytes")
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
        run.notes = printed.err
        return printed.err if status else printed.out

    return run


@pytest.fixture
def load(assets):
    def run(data, *settings, model="bytes"):
        return Run(
            load_config(None, [f"model.name={assets / model}", f"data.name={data}", *settings])
        )

    return run


@pytest.fixture
def train(assets, command, tmp_path):
    def run(data, *settings, model="bert", status=0):
        names = [f"model.name={assets / model}", f"data.name={data}", f"output={tmp_path / 'out'}"]
        command(
            "finetune", *names, "train.steps=2", "train.evaluations=1", *settings, status=status
        )
        return command.notes

    return run
