"""A few real steps on a model of Llama 2 7B's shape, with random weights in 4 bits and LoRA.

As on the command line, the embedding and the output layer stay in float32.
The loss is on every token. It takes about 6 GiB, and some minutes for each step on two cores.
"""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import peft
import torch
import transformers as hf

from torch_subucb import SubspaceUCB, add_lora
from torch_subucb._served.quantize import QuantizedLinear, block_layers

from .common import print_table, remembered
from .methods import OURS
from .peaks import in_new_process, our_tricks, peak_since, start_counting

LAYERS, WIDTH, INNER, WORDS, TOKENS = 32, 4096, 11008, 32000, 256
_BLOCK = [(WIDTH, WIDTH)] * 4 + [(INNER, WIDTH)] * 2 + [(WIDTH, INNER)]
SHAPES = _BLOCK * LAYERS + [(WORDS, WIDTH)] * 2


def build(layers: int, width: int, inner: int) -> Any:
    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": layers}
    config = hf.LlamaConfig(**sizes, vocab_size=WORDS, use_cache=False)
    with torch.device("meta"):
        model = hf.LlamaForCausalLM(config)
    for name in block_layers(model):
        weight = torch.empty(model.get_submodule(name).weight.shape).uniform_(-0.02, 0.02)
        model.set_submodule(name, QuantizedLinear(weight, None, 4))
    model.to_empty(device="cpu").model.rotary_emb = type(model.model.rotary_emb)(config)
    for param in model.parameters():
        param.detach().normal_(0, 0.02) if param.ndim == 2 else param.detach().fill_(1)
    return add_lora(model, peft.LoraConfig(target_modules=["q_proj", "v_proj"])).eval()


def rows(model: Any, steps: int, empty: int) -> list[dict[str, Any]]:
    """Inference, and then each step."""
    optimizer, found = SubspaceUCB(model.parameters()), []
    for number in range(steps + 1):
        ids = torch.randint(100, (1, TOKENS))
        closure = partial(lambda ids: model(input_ids=ids, labels=ids).loss, ids)
        tricks = our_tricks(OURS if number else "inference", model)
        with tricks, peak_since(empty) as peak, torch.no_grad():
            loss = (optimizer.step(closure) if number else closure()).item()
        after = optimizer.last_step and optimizer.last_step.new_loss
        found.append({"bytes": peak[0], "loss": loss, "after": after})
        print(found[-1], optimizer.last_step, flush=True)
    return found


def measure(steps: int) -> list[dict[str, Any]]:
    rows(build(2, 64, 64), 1, 0)  # loads the code
    empty = start_counting()
    return rows(build(LAYERS, WIDTH, INNER), steps, empty)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3)
    steps = parser.parse_args().steps
    base, *_ = found = remembered("seven-billion", [steps], partial(in_new_process, measure, steps))
    table = [
        [
            f"step {number}" if number else "inference",
            f"{row['bytes'] / 2**20:,.0f}",
            f"{row['bytes'] / base['bytes']:.2f}",
            f"{row['loss']:.3f}" + (f" → {row['after']:.3f}" if row["after"] else ""),
        ]
        for number, row in enumerate(found)
    ]
    print_table(["", "peak, MiB", "over inference", "its batch's loss"], table)
