"""Maximise F1, which has no gradient, by training a head on frozen sentence embeddings."""

import torch
from messages import collate, load_examples, load_model
from torch import Tensor

from torch_subucb import SubspaceUCB


@torch.no_grad()
def embed(split: str) -> tuple[Tensor, Tensor]:
    batch = collate(load_examples(split))
    states = encoder(batch["input_ids"], batch["attention_mask"]).last_hidden_state
    return states[:, 0], batch["labels"]


def macro_f1(features: Tensor, labels: Tensor) -> float:
    classes = torch.arange(4)[:, None]
    chosen, present = head(features).argmax(1) == classes, labels == classes
    return (2 * (chosen & present).sum(1) / (chosen.sum(1) + present.sum(1))).mean().item()


encoder, head = load_model().bert, torch.nn.Linear(384, 4)
(features, labels), validation = embed("train"), embed("validation")
optimizer = SubspaceUCB(head.parameters(), oracle="finite-difference")
before = macro_f1(*validation)
for _ in range(200):
    rows = torch.randperm(len(features))[:32]
    optimizer.step(lambda: 1 - macro_f1(features[rows], labels[rows]))
print(f"held-out F1 {before:.0%} -> {macro_f1(*validation):.0%}")
