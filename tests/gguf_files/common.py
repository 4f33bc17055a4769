"""Tiny random GGUF files, written by the `gguf` package, and llama.cpp's programs to judge by."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from functools import cache, partial
from http.client import HTTPConnection
from pathlib import Path

import gguf
import numpy as np
import pytest
from tokenizers import Tokenizer, models, pre_tokenizers, trainers

TEXTS = [
    "Rows  1 and   22, or 333 of 4444 and 1234567.",
    "  Café déjà vu, naïve Ünïcode ŁÓDŹ 日本 🙂 ",
    "a" + " " * 41 + "b\n\n\n\tc \r\n  d",
    "It's WE'LL they'Re CamelCase x/y?!/\n(z) $5+<3",
    "<|im_start|>user\n Hi <think>so</think> <|im_end|>\n<s> it </s><|im_end|>no",
]
SPECIALS = ["<unk>", "<s>", "</s>", "<|endoftext|>", "<|im_start|>", "<|im_end|>"]
CHAT = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
needs_llama_cpp = pytest.mark.skipif(
    not shutil.which("llama-debug"), reason="llama.cpp's programs are not on the PATH"
)
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
SOURCE = CACHE / "torch-subucb" / "llama.cpp-source"  # where .ci/run puts it
needs_source = pytest.mark.skipif(not SOURCE.is_dir(), reason="llama.cpp's source is not there")


def run(program, *words):
    done = subprocess.run(
        [program, *map(str, words)], capture_output=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
    return done.stdout.decode(errors="replace")


@contextmanager
def serving(*words):
    """Run llama-server on a socket in a folder of its own, and give a function to post to it."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        path, options = f"{folder}/server.sock", ["-t", "1", "-c", "512", "-fit", "off"]
        command = [*map(str, words), *options, "--no-warmup", "--host", path]
        with subprocess.Popen(command, stdout=log, stderr=log) as server:
            try:
                while not _is_ready(path):
                    assert server.poll() is None, Path(log.name).read_text(errors="replace")[-2000:]
                    time.sleep(0.02)
                yield partial(_post, path)
            finally:
                server.kill()


def _post(path, route, **body):
    with closing(HTTPConnection("localhost", timeout=60)) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(path)
        connection.request("POST", route, json.dumps(body))
        return json.load(connection.getresponse())


def _is_ready(path):
    try:
        return "tokens" in _post(path, "/tokenize", content="a")
    except OSError:
        return False


def judged_ids(path, text):
    return json.loads(run("llama-tokenize", "-m", path, "-p", text, "--ids", "--no-escape"))


def judged_logits(path, text, *options):
    """Those of the last token."""
    folder = path.parent / "logits"
    exact = ["-ctk", "f32", "-ctv", "f32", "-fa", "off", "-t", 1, "--no-warmup", "-fit", "off"]
    run(
        "llama-debug",
        "-m",
        path,
        "-p",
        text,
        *exact,
        *options,
        "--save-logits",
        "--logits-output-dir",
        folder,
    )
    return np.fromfile(folder / f"llamacpp-{path.stem}.bin", np.float32)


@cache
def vocabulary(model):
    """Its merges cross digits, spaces and signs, so that a wrong split changes the ids."""
    core = Tokenizer(models.BPE())
    texts, alphabet = [text.replace(" ", "▁") for text in TEXTS[:4]], []
    if model == "gpt2":
        core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
        texts, alphabet = TEXTS[:4], pre_tokenizers.ByteLevel.alphabet()
    pieces = [text[n : n + size] for text in texts for size in (2, 4) for n in range(len(text))]
    trainer = trainers.BpeTrainer(vocab_size=999, initial_alphabet=alphabet, show_progress=False)
    core.train_from_iterator(pieces, trainer)
    found = json.loads(core.to_str())["model"]
    if model == "gpt2":
        tokens = [*found["vocab"], "Hi"]  # no merge makes the last
        keys, kinds = {"merges": [" ".join(pair) for pair in found["merges"]]}, [1] * len(tokens)
    else:
        words = [x for x in found["vocab"] if "🙂" not in x and "\n" not in x]
        tokens, kinds = (
            [*(f"<0x{n:02X}>" for n in range(256)), *words],
            [6] * 256 + [1] * len(words),
        )
        scores = [-1e9 if {*x} == {"▁"} else -float(n) for n, x in enumerate(tokens)]
        keys = {"scores": [0.0] * 8 + scores}
    keys |= {"tokens": [*SPECIALS, "<think>", "</think>", *tokens], "model": model}
    keys |= {"token_type": [2, 3, 3, 3, 3, 3, 4, 4, *kinds], "bos_token_id": 1, "eos_token_id": 2}
    return {f"tokenizer.ggml.{key}": value for key, value in keys.items()}


def shapes(name, width, words, blocks):
    size = width // 4 if name in ("llama", "mistral3", "qwen2", "phi3") else width // 2
    block = {"attn_norm": width, "ffn_norm": width, "attn_output": (width, 4 * size)}
    block |= {"ffn_down": (width, width), "ffn_up": (width * (1 + (name == "phi3")), width)}
    if name == "phi3":
        block["attn_qkv"] = (8 * size, width)
    else:
        block |= {"attn_q": (4 * size, width), "ffn_gate": (width, width)}
        block |= dict.fromkeys(("attn_k", "attn_v"), (2 * size, width))
    if name in ("qwen3", "gemma3"):
        block |= {"attn_q_norm": size, "attn_k_norm": size}
    if name in ("gemma2", "gemma3"):
        block |= {"post_attention_norm": width, "post_ffw_norm": width}
    found = {"token_embd": (words, width), "output_norm": width}
    found |= {"output": (words, width)} if name in ("mistral3", "qwen2", "phi3") else {}
    found |= {f"blk.{n}.{part}": x for n in range(blocks) for part, x in block.items()}
    found = {f"{part}.weight": x for part, x in found.items()}
    for n in range(blocks * (name in ("qwen2", "mistral3"))):
        found |= {f"blk.{n}.attn_{x}.bias": block[f"attn_{x}"][0] for x in "qkv"}
    return found, size


def write(
    path, name="llama", keys=None, tensors=None, *, kind="F32", width=64, blocks=2, **options
):
    """`keys` that begin with a dot are the architecture's. A None removes a key or a tensor."""
    words = vocabulary(options.pop("tokenizer", "gpt2" if name.startswith("qwen") else "llama"))
    more = [x for x in options.pop("specials", ()) if x not in words["tokenizer.ggml.tokens"]]
    added = {"tokens": more, "token_type": [3] * len(more), "scores": [0.0] * len(more)}
    words = {
        key: x + added.get(key.split(".")[-1], []) if type(x) is list else x
        for key, x in words.items()
    }
    sizes, size = shapes(name, width, len(words["tokenizer.ggml.tokens"]), blocks)
    keys = {
        **words,
        "tokenizer.ggml.pre": "qwen2",
        "tokenizer.chat_template": CHAT,
        ".context_length": 256,
        ".embedding_length": width,
        ".feed_forward_length": width,
        ".block_count": blocks,
        ".attention.head_count": 4,
        ".attention.head_count_kv": 2,
        ".attention.key_length": size,
        ".attention.value_length": size,
        ".attention.layer_norm_rms_epsilon": 1e-5,
        **(keys or {}),
    }
    writer, stream = gguf.GGUFWriter(path, name, **options), np.random.default_rng(0)
    for key, value in keys.items():
        if value is not None:
            own = (
                gguf.GGUFValueType.UINT32
                if type(value) is int
                else gguf.GGUFValueType.get_type(value)
            )
            writer.add_key_value(name + key if key[0] == "." else key, value, own)
    values = {k: stream.normal(size=x) for k, x in sizes.items()}
    values = {k: 1 + x / 4 if x.ndim == 1 else x * 1.2 / width**0.5 for k, x in values.items()}
    for key, x in (values | (tensors or {})).items():
        if x is not None:
            own = gguf.GGMLQuantizationType[kind if np.ndim(x) == 2 else "F32"]
            writer.add_tensor(key, gguf.quantize(np.float32(x), own), raw_dtype=own)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path
