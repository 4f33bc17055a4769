"""Training on packed GGUF files: memory as the whole process, and speed beside llama.cpp's.

`recipe FILE` fine-tunes a real file from the command line, and merges the result.
`speed` needs a native build of `llama-bench` on the PATH. `7B` and `logits` measure memory.
`--dtype` is what the models of `speed` and `7B` compute in.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import peft
import torch
import transformers as hf

from torch_subucb import BlockwiseLoss, add_lora, linear_targets, load_gguf
from torch_subucb._finetune import cli
from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.environment import set_cpu_defaults
from torch_subucb._finetune.runs import meters
from torch_subucb._finetune.runs.run import Run

from .common import cpu_seconds, print_table, remembered
from .methods import OURS, count_blocks, moved_factors, not_exploring, stepper
from .random_gguf import random_file

TOKENS = 512
EARLY = 4  # steps, after which every sublayer has been explored
CHAT = ["configs/smollm2-chat.yaml", "data.validation_size=16", "train.epochs=3"]


def measured(function: Any, *arguments: Any) -> dict[str, Any]:
    """In a process that shares nothing with this one."""

    def compute() -> dict[str, Any]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *arguments).result()

    return remembered("gguf", [function.__name__, *arguments], compute)


def peak() -> dict[str, float]:
    return {"MiB": meters.peak_memory(torch.device("cpu")) / 2**20}


def recipe(file: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as run:
        assert cli.main(["finetune", *CHAT, f"model.name={file}", f"output={run}"]) == 0
        found, curve = peak(), json.loads((Path(run) / "metrics.json").read_text())["validation"]
        assert cli.main(["export", run]) == 0
        merged = Path(run) / "merged.gguf"
        loss = Run(load_config(Path(run, "config.yaml"), [f"model.name={merged}"])).evaluate(
            "validation"
        )["loss"]
        losses = {"before": curve[0]["loss"], "adapter": curve[-1]["loss"], "merged": loss}
        return found | losses | {"size": merged.stat().st_size / Path(file).stat().st_size}


def steps(shape: str, dtype: str, method: str, early: int, late: int) -> dict[str, Any]:
    """The late steps are those of a long run: no exploring is due."""
    model = load_gguf(random_file(shape), getattr(torch, dtype))[0]
    model = add_lora(model, peft.LoraConfig(target_modules=linear_targets(model))).eval()
    loss, step, seconds = BlockwiseLoss(model), stepper(method, model, {}), []
    for number in range(early + late):
        ids = torch.randint(1000, (1, TOKENS), generator=torch.Generator().manual_seed(number))
        with not_exploring() if number >= early else nullcontext():
            seconds.append(cpu_seconds(partial(step, partial(loss, input_ids=ids, labels=ids))))
        print(method, f"{seconds[-1]:.1f} s", peak(), flush=True)
    return peak() | {"seconds": seconds, "blocks": count_blocks(moved_factors(model))}


def logits(method: str, blockwise: bool) -> dict[str, Any]:
    """A narrow float model with 150,000 words, on 2,048 tokens."""
    sizes = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 2}
    model = hf.LlamaForCausalLM(hf.LlamaConfig(**sizes, num_attention_heads=2, vocab_size=150_000))
    model = add_lora(model, peft.LoraConfig(target_modules=linear_targets(model))).eval()
    loss = BlockwiseLoss(model) if blockwise else lambda **batch: model(**batch).loss
    step, before = stepper(method, model, {}), peak()["MiB"]
    for ids in torch.randint(1000, (2, 1, 2048)):
        step(partial(loss, input_ids=ids, labels=ids))
    return peak() | {"before": before}


def prompt_rate(path: Path) -> float:
    options = f"-p {TOKENS} -n 0 -r 2 -t {torch.get_num_threads()} -o json".split()
    printed = subprocess.run(["llama-bench", "-m", path, *options], capture_output=True, check=True)
    return max(json.loads(printed.stdout)[0]["samples_ts"])


def speed(dtype: str) -> None:
    timed = partial(measured, steps, "1B", dtype)
    theirs, ours = prompt_rate(random_file("1B")), timed(OURS, EARLY, 2)
    rows = [["llama.cpp reads a prompt", f"{theirs:.1f}", "1", "", ""]]
    for name, found, part in (
        ("our forward pass", timed("inference", 0, 1), slice(None)),
        (f"our first {EARLY} steps", ours, slice(EARLY)),
        ("our later steps", ours, slice(EARLY, None)),
        ("QLoRA", timed("QLoRA", 0, 1), slice(None)),
    ):
        rate = TOKENS / fmean(found["seconds"][part])
        rows.append(
            [name, f"{rate:.1f}", f"{rate / theirs:.2f}", found["blocks"], f"{found['MiB']:.0f}"]
        )
    print_table(["", "tokens a second", "over llama.cpp's", "blocks that train", "MiB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["recipe", "speed", "7B", "logits"])
    parser.add_argument("file", nargs="?", help="SmolLM2-135M-Instruct, for the recipe")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    args = parser.parse_args()
    set_cpu_defaults()  # as the command line does; the measured processes inherit them
    if args.part == "speed":
        speed(args.dtype)
    elif args.part == "recipe":
        print(measured(recipe, args.file))
    elif args.part == "7B":
        size = random_file("7B").stat().st_size / 2**20  # not made in the measured process
        print(measured(steps, "7B", args.dtype, OURS, 3, 1), f"for a file of {size:.0f} MiB")
    else:
        for case in ((x, blockwise) for x in (OURS, "AdamW") for blockwise in (False, True)):
            print(*case, measured(logits, *case))
