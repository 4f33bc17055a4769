"""A small classifier whose layers can be put on any kernel."""

import peft
import torch

from tests.helpers import language_model, trainable
from torch_subucb import SubspaceUCB, add_lora

SIZES = {"hidden_size": 64, "intermediate_size": 128}


def batch(seed, size=16):
    """Some of the tokens give away the class."""
    stream = torch.Generator().manual_seed(seed)
    labels = torch.randint(4, (size,), generator=stream)
    ids = torch.randint(20, 50, (size, 8), generator=stream)
    ids[:, 0] = 1
    ids[:, 2:8:2] = 2 + 4 * labels[:, None] + torch.randint(4, (size, 3), generator=stream)
    return {"input_ids": ids, "labels": labels}


def classifier():
    torch.manual_seed(0)
    return language_model("bert", **SIZES, num_labels=4, initializer_range=0.06)


def replace_layers(module, make):
    for name, layer in list(module.named_modules()):
        if type(layer) is torch.nn.Linear:
            module.set_submodule(name, make(layer))


def adapted(model):
    torch.manual_seed(1)
    return add_lora(model, peft.LoraConfig(task_type="SEQ_CLS", target_modules=["value"])).eval()


def train(model, steps=16, wrap=lambda closure: closure, **options):
    """The held-out loss, and the optimizer."""
    optimizer = SubspaceUCB(trainable(model), seed=0, **options)
    for step in range(steps):
        optimizer.step(wrap(lambda step=step: model(**batch(step)).loss))
    with torch.no_grad():
        return model(**batch(99, 128)).loss.item(), optimizer
