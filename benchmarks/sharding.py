"""A rank's peak memory with SmolLM2's frozen base under FSDP2, beside that of a whole replica.

Run it with `torchrun --nproc-per-node 2 -m benchmarks.sharding`.
"""

from __future__ import annotations

import torch.distributed as dist
from torch.distributed.fsdp import fully_shard

from torch_subucb import SubspaceUCB

from . import smollm2
from .common import print_table
from .peaks import held_after, peak_since, resident

STEPS = 6


def measure(empty: int, *, sharded: bool) -> list[str]:
    model = resident(smollm2.load("lora"))
    adapters = {param for param in model.parameters() if param.requires_grad}
    for module in (*model.get_decoder().layers, model) if sharded else ():
        fully_shard(module, ignored_params=adapters)
    optimizer = SubspaceUCB(model.parameters(), seed=0)
    with peak_since(empty) as peak:
        for step in range(STEPS):
            loss = optimizer.step(smollm2.loss_of(model, 2, 32, 2 * step + dist.get_rank()))
    return ["sharded" if sharded else "whole", f"{peak[0] / 2**20:.0f}", f"{loss:.3f}"]


if __name__ == "__main__":
    dist.init_process_group("gloo")
    empty = held_after(lambda: smollm2.load("lora", layers=1))
    rows = [measure(empty, sharded=sharded) for sharded in (False, True)]
    if dist.get_rank() == 0:
        print_table(["base", "a rank's peak, MiB", "the last step's loss"], rows)
    dist.destroy_process_group()
