"""A step's time and memory on a GPU, with LoRA on all linear layers of a real model's shape."""

from __future__ import annotations

import argparse
import gc
import time
from contextlib import nullcontext
from functools import partial
from statistics import median
from typing import Any

import peft
import torch
import transformers as hf

from torch_subucb import BlockwiseLoss, add_lora, linear_targets, load_gguf
from torch_subucb._finetune.runs.meters import peak_memory, synchronize

from .common import print_table
from .methods import OUR_LAYERS, OURS, count_blocks, moved_factors, not_exploring, stepper
from .peaks import reset_peak_memory
from .random_gguf import SHAPES, random_file

GPU = torch.device("cuda")
METHODS = ("inference", OURS, "MeZO", "AdamW", "AdamW, checkpointing", OUR_LAYERS)
EARLY, LATE = 6, 6


def load(name: str, base: str) -> Any:
    torch.manual_seed(0)
    if base == "Q4_K_M":
        model = load_gguf(random_file(name), torch.bfloat16)[0].to(GPU)
    else:
        shape = SHAPES[name]
        config = hf.LlamaConfig(
            num_hidden_layers=shape.blocks,
            hidden_size=shape.width,
            intermediate_size=shape.inner,
            num_attention_heads=shape.heads,
            num_key_value_heads=shape.key_heads,
            vocab_size=shape.words,
            tie_word_embeddings=shape.tied,
        )
        with GPU:
            model = hf.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    return add_lora(model, peft.LoraConfig(target_modules=linear_targets(model))).eval()


def measure(model: Any, method: str, size: list[int], only: list[str]) -> dict[str, Any]:
    """Each step's seconds, and the peak. Our late steps are a long run's: no exploring is due."""
    loss, step, seconds = BlockwiseLoss(model), stepper(method, model, {}, only), []
    gc.collect()
    reset_peak_memory(GPU)
    for number in range(EARLY * (method == OURS) + LATE):
        ids = torch.randint(1000, size, generator=torch.Generator().manual_seed(number)).to(GPU)
        synchronize(GPU)
        start = time.perf_counter()
        with not_exploring() if number >= EARLY else nullcontext():
            step(partial(loss, input_ids=ids, labels=ids))
        synchronize(GPU)
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "moved": moved_factors(model), "MiB": peak_memory(GPU) / 2**20}


def compare(shape: str, base: str, size: list[int]) -> None:
    found: dict[str, dict[str, Any]] = {}
    for method in METHODS:
        only = found[OURS]["moved"] if method == OUR_LAYERS else []
        found[method] = measure(load(shape, base), method, size, only)
    parts = [(method, own, slice(1 - LATE, None)) for method, own in found.items()]
    parts.insert(1, (f"{OURS}, early steps", found[OURS], slice(1, EARLY)))
    forward, rows = median(found["inference"]["seconds"][1:]), []
    for name, own, steps in parts:
        seconds = median(own["seconds"][steps])
        cells = f"{seconds * 1e3:,.0f}", f"{seconds / forward:.1f}", f"{own['MiB']:,.0f}"
        rows.append([name, *cells, count_blocks(own["moved"])])
    print(f"{torch.cuda.get_device_name()}: {shape} in {base}, {size[0]}×{size[1]} tokens")
    print_table(["method", "ms", "forward passes", "MiB", "blocks that train"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("bases", nargs="+", choices=["bfloat16", "Q4_K_M"])
    parser.add_argument("--size", type=int, nargs=2, default=[4, 512], help="sequences and tokens")
    args = parser.parse_args()
    for base in args.bases:
        compare(args.shape, base, args.size)
