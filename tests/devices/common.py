"""Runs that the simulated device and a real one both take."""

import io
from functools import partial

import torch
from accelerate.optimizer import move_to_device
from accelerate.utils import send_to_device

from tests.helpers import language_model, token_batch, with_lora
from torch_subucb import SubspaceUCB
from torch_subucb.baselines import AGZO, FZOO, LOZO, ForwardGradient, MeZO, SubZero


def build(name="llama", lora=False, dtype=torch.float32, **sizes):
    torch.manual_seed(0)
    model = language_model(name, initializer_range=0.2, **sizes).to(dtype)
    return with_lora(model) if lora else model


def train(model, optimizer, steps, name="llama", batch_of=lambda step: step):
    device, losses = next(model.parameters()).device, []
    for step in steps:
        batch = send_to_device(token_batch(name, batch_of(step)), device)
        losses.append(optimizer.step(lambda: model(**batch).loss))  # noqa: B023
        assert losses[-1].device.type == device.type
        assert optimizer.last_step.accepted
    return [loss.item() for loss in losses]


CASES = {
    "LoRA": ({"lora": True}, SubspaceUCB),
    "skipped blocks": ({"lora": True, "num_hidden_layers": 7}, SubspaceUCB),
    "an encoder with weight decay": ({"name": "bert"}, partial(SubspaceUCB, weight_decay=1e-3)),
    "bfloat16, a wide output": ({"dtype": torch.bfloat16, "vocab_size": 4200}, SubspaceUCB),
    "finite differences": ({}, partial(SubspaceUCB, oracle="finite-difference", directions=2)),
    "a Haar sketch": ({}, partial(SubspaceUCB, sketch="haar", directions=2)),
    "the paper's": ({"lora": True}, partial(SubspaceUCB.from_paper, directions=2)),
    "deterministic": ({}, SubspaceUCB),
    "MeZO": ({}, partial(MeZO, lr=1e-3)),
    "MeZO with Adam": ({}, partial(MeZO, lr=1e-3, variant="adam")),
    "LOZO": ({}, partial(LOZO, lr=1e-3)),
    "AGZO": ({}, partial(AGZO, lr=1e-3)),
    "Algorithm 3": ({}, partial(SubspaceUCB, rule="algorithm-3")),
    "SubZero": ({}, partial(SubZero, lr=1e-3)),
    "FZOO": ({}, partial(FZOO, lr=1e-3, directions=2)),
    "forward gradients": ({}, partial(ForwardGradient, lr=1e-3)),
}


def resumed(case, device, twin_device):
    """The losses of a run that is saved and loaded midway, and of its twin that is not."""
    options, kind = CASES[case]
    name, batch_of = options.get("name", "llama"), lambda step: step * (case != "deterministic")
    model = build(**options, tie_word_embeddings=False).to(device)  # moving it would untie them
    optimizer = kind(model.parameters(), seed=0)
    losses = train(model, optimizer, range(3), name, batch_of)
    state = move_to_device(optimizer.state_dict(), torch.device(device))  # as frameworks do
    torch.save(move_to_device(state, torch.device("cpu")), file := io.BytesIO())
    optimizer = kind(model.parameters(), seed=0)
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    losses += train(model, optimizer, range(3, 5), name, batch_of)
    twin = build(**options, tie_word_embeddings=False).to(twin_device)
    return losses, train(twin, kind(twin.parameters(), seed=0), range(5), name, batch_of)
