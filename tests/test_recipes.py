"""The three recipes run as their pages give them, with few steps."""

import csv
import json
import re
import shlex
import socket
import subprocess
import time
import urllib.request
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import gguf
import pytest

from tests.gguf_files.common import TEXTS, needs_llama_cpp, write
from torch_subucb._finetune.cli import main

DOCS = Path(__file__).parents[1] / "docs"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return "".join(re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL))


def commands(page, program):
    lines = map(shlex.split, blocks(page, "sh").splitlines())
    return [words for words in lines if words[0] == program]


def follow(page, capsys, steps):
    """Run the page's `torch-subucb` commands, and return what `predict` printed."""
    for _, *words in commands(page, "torch-subucb"):
        assert main([*words, *[f"train.steps={steps}"] * (words[0] == "finetune")]) == 0
    return json.loads(re.findall("^{.*", capsys.readouterr().out, re.MULTILINE)[-1])


def reply(request):
    """Of a server that is still starting."""
    for _ in range(300):
        with suppress(OSError), DIRECT.open(request) as response:
            return json.load(response)
        time.sleep(0.1)
    raise TimeoutError(request.full_url)


@needs_llama_cpp
def test_a_chat_model_from_gguf_to_llama_server(capsys):
    write(Path("model-Q4_K_M.gguf"), kind="Q8_0", width=128)
    Path("chat.jsonl").write_text(blocks("gguf.md", "json") * 8)
    predicted = follow("gguf.md", capsys, 30)["completion"]
    assert predicted.strip() == "Three weeks."
    assert gguf.GGUFReader("merged.gguf").tensors

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    (serve,), (curl,) = commands("gguf.md", "llama-server"), commands("gguf.md", "curl")
    request = urllib.request.Request(curl[1].replace("8080", port), curl[-1].encode())
    with subprocess.Popen([*serve, "--port", port, "-t", "1"], stderr=subprocess.DEVNULL) as server:
        try:
            assert reply(request)["choices"][0]["message"]["content"].strip() == "Three weeks."
        finally:
            server.kill()


def test_a_gguf_in_your_own_loop():
    write(Path("model-Q4_K_M.gguf"), kind="Q4_0")
    exec(blocks("gguf.md", "python"), {"texts": TEXTS[:2]})
    assert len(gguf.GGUFReader("adapter.gguf").tensors) == 2 * 14


def test_a_classifier_from_a_csv_to_a_pipeline(capsys):
    demo = (files("torch_subucb._finetune") / "demo" / "train.jsonl").read_text().splitlines()
    with Path("messages.csv").open("w", newline="") as file:
        file.write(blocks("classifier.md", "csv"))
        csv.writer(file, lineterminator="\n").writerows(json.loads(row).values() for row in demo)
    predicted = follow("classifier.md", capsys, 20)
    exec(blocks("classifier.md", "python"), names := {})
    (served,) = names["classify"](predicted["text"])
    assert served["label"] == predicted["label"] == "billing"
    assert served["score"] == pytest.approx(predicted["probability"], abs=0.15)


def test_your_own_loop(capsys):
    exec(blocks("own-loop.md", "python"), names := {})
    before, after = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert after > before + 30
    assert names["optimizer"].last_step.accepted
    assert Path("adapter/adapter_model.safetensors").exists()
