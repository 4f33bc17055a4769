"""Bytes that a rank sends in a step on SmolLM2, beside the gradient that DDP would reduce.

Run it with `torchrun --nproc-per-node 2 -m benchmarks.traffic`.
"""

from __future__ import annotations

import torch.distributed as dist

from torch_subucb import SubspaceUCB

from . import smollm2
from .common import print_table

STEPS = 3


def measure(adapter: str) -> list[str]:
    model, sent = smollm2.load(adapter), []
    optimizer = SubspaceUCB(model.parameters())
    for step in range(STEPS):
        optimizer.step(smollm2.loss_of(model, 8, 4, 2 * step + dist.get_rank()))
        sent.append(optimizer.last_step.bytes_sent)
    gradient = sum(param.nbytes for param in model.parameters() if param.requires_grad)
    return [adapter, *(f"{size:,}" for size in (sent[0], sent[-1], gradient))]


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rows = [measure(adapter) for adapter in ("lora", "none")]
    if dist.get_rank() == 0:
        print_table(["adapter", "first step", "a later step", "DDP"], rows)
    dist.destroy_process_group()
