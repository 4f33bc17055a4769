"""Accelerate, with two micro-batches to a step. It also runs under `accelerate launch`."""

from accelerate import Accelerator
from messages import accuracy, load_batches, load_model

from torch_subucb import SubspaceUCB

accelerator, model = Accelerator(), load_model()
prepared, optimizer, loader = accelerator.prepare(
    model, SubspaceUCB(model.parameters()), load_batches(8)
)
for _ in range(4):
    batches = iter(loader)
    for parts in zip(batches, batches, strict=False):
        optimizer.step(lambda: sum(prepared(**part).loss for part in parts) / len(parts))
accelerator.print(f"held-out accuracy {accuracy(model):.0%}")
