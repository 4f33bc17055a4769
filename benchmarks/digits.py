"""Models with no tokens, on scikit-learn's digits: CPU time to 90% held-out accuracy."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
import torch.nn.functional as F
import transformers
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_subucb import SubspaceUCB

from .common import print_table, remembered

TARGET, HELD_OUT, BATCH, MOST_STEPS = 0.9, 360, 32, 600
RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
SEEDS = range(9)  # steps to a target differ severalfold between seeds


def mlp() -> nn.Module:
    hidden = [nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(128, 10))


def cnn(*end: nn.Module) -> nn.Module:
    first, second = nn.Conv2d(1, 16, 3, padding=1), nn.Conv2d(16, 32, 3, padding=1)
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), *end)


def vit() -> nn.Module:
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_attention_heads": 4}
    config = transformers.ViTConfig(
        **sizes, num_hidden_layers=2, image_size=8, patch_size=4, num_channels=1, num_labels=10
    )
    model = transformers.ViTForImageClassification(config)
    model.register_forward_hook(lambda _, __, output: output.logits)
    return model


MODELS: dict[str, Callable[[], nn.Module]] = {
    "MLP": mlp,
    "CNN": lambda: cnn(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(512, 10)),
    "CNN, global pooling": lambda: cnn(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10)),
    "ViT": vit,
}


def time_to_target(name: str, lr: float | None, seed: int) -> list[float]:
    """Seconds and steps, for AdamW at `lr` or else SubspaceUCB. Infinite if it falls short."""
    torch.manual_seed(seed)
    pixels, digits = (torch.tensor(x) for x in load_digits(return_X_y=True))
    order, model = torch.randperm(len(digits)), MODELS[name]()
    images, digits = pixels.float().view(-1, 1, 8, 8)[order] / 16, digits[order]
    params = model.parameters()
    optimizer = SubspaceUCB(params) if lr is None else torch.optim.AdamW(params, lr)

    def closure(rows: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(images[rows]), digits[rows])
        loss.backward()  # SubspaceUCB ignores it
        return loss

    seconds = 0.0
    for step in range(1, MOST_STEPS + 1):
        rows, start = torch.randint(HELD_OUT, len(digits), (BATCH,)), time.process_time()
        optimizer.step(partial(closure, rows))
        seconds += time.process_time() - start
        with torch.no_grad():
            guesses = model(images[:HELD_OUT]).argmax(1) if step % 4 == 0 else -1
        if (guesses == digits[:HELD_OUT]).float().mean() >= TARGET:
            return [seconds, step]
    return [math.inf, math.inf]


def compare(name: str) -> list[str]:
    def summary(lr: float | None) -> tuple[float, str]:
        """The median seconds, and the median steps with their range."""
        seconds, steps = zip(*(time_to_target(name, lr, seed) for seed in SEEDS), strict=True)
        return median(seconds), f"{median(steps)} ({min(steps)} to {max(steps)})"

    ours, adamw = summary(None), min(map(summary, RATES))
    return [name, ours[1], adamw[1], f"{ours[0] / adamw[0]:.1f}"]


if __name__ == "__main__":
    header = ["model", "steps", "AdamW's steps", "time, over AdamW's"]
    print_table(header, [remembered("digits", [name], partial(compare, name)) for name in MODELS])
