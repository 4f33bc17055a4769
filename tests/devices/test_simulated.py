"""The optimizer, the baselines and resuming, on a simulated device in a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch
from accelerate.utils import send_to_device

from tests import simulated
from tests.devices.common import CASES, build, resumed, train
from tests.helpers import flat, token_batch
from torch_subucb import SubspaceUCB, _ranks

DEVICE = "sim:0"


@pytest.fixture(scope="module")
def on_device():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=simulated.register) as pool:
        yield lambda *call: pool.submit(_simulate, *call).result()


def _simulate(function, *args):
    torch.set_num_threads(1)
    with simulated.Simulation():
        return function(*args)


@pytest.mark.parametrize("case", CASES)
def test_a_resumed_run_matches_the_cpu(on_device, case):
    losses, expected = on_device(resumed, case, DEVICE, "cpu")
    assert losses == pytest.approx(expected, rel=0.1 if "bfloat16" in case else 0.01)


def split_in_two():
    model, twin = (build(num_hidden_layers=4, tie_word_embeddings=False) for _ in range(2))
    body = model.model
    modules = [body.embed_tokens, body.rotary_emb, *body.layers, body.norm, model.lm_head]
    for number, module in enumerate(modules):
        device = torch.device("sim", int(number >= 4))
        module.to(device).register_forward_pre_hook(
            lambda _, *inputs, device=device: send_to_device(inputs, device), with_kwargs=True
        )
    return [train(m, SubspaceUCB(m.parameters(), seed=0), range(5)) for m in (model, twin)]


def test_a_model_on_two_devices(on_device):
    losses, expected = on_device(split_in_two)
    assert losses == pytest.approx(expected, rel=0.01)


def masks_on_another_device():
    """No parameter lies on the device that draws them."""
    layer, x, masks = torch.nn.Linear(3, 1).to(DEVICE), torch.ones(64, 3).to("sim:1"), []

    def closure():
        dropped = torch.nn.functional.dropout(x).to(DEVICE)
        masks.append(tuple(dropped.cpu().flatten().tolist()))
        return layer(dropped).square().mean()

    optimizer, start = SubspaceUCB(layer.parameters()), torch.get_rng_state()
    for _ in range(3):
        optimizer.step(closure)
    return len(set(masks)), len(masks) > 3, torch.equal(start, torch.get_rng_state())


def test_every_device_s_generator_is_replayed(on_device):
    assert on_device(masks_on_another_device) == (3, True, True)


def runs_of_an_early_block():
    model, runs = build(lora=True, num_hidden_layers=7).to(DEVICE), []
    train(model, optimizer := SubspaceUCB(model.parameters()), range(2))
    model.base_model.model.model.layers[1].register_forward_hook(lambda *_: runs.append(None))
    train(model, optimizer, range(2, 4))
    return len(runs)


def test_early_blocks_run_once_a_step(on_device):
    assert on_device(runs_of_an_early_block) == 2


def count_errors():
    model, x = torch.nn.Linear(3, 2).to(DEVICE), torch.randn(32, 3).to(DEVICE)
    optimizer = SubspaceUCB(model.parameters(), oracle="finite-difference")
    return [optimizer.step(lambda: (model(x).argmax(1) != 0).sum()).item() for _ in range(4)]


def test_an_integer_loss(on_device):
    errors = on_device(count_errors)
    assert errors[-1] < errors[0]


def as_two_ranks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_ranks.dist, "is_initialized", lambda: True)
        patch.setattr(_ranks.dist, "get_world_size", lambda *_: 2)
        patch.setattr(_ranks.dist, "get_rank", lambda *_: 0)
        patch.setattr(_ranks.dist, "broadcast", lambda *_, **__: None)
        patch.setattr(_ranks.dist, "all_reduce", lambda own, **_: own.mul_(2))
        patch.setattr(_ranks.dist, "all_gather", lambda out, own, **_: [x.copy_(own) for x in out])
        model = build("bert").to(DEVICE)
        train(model, SubspaceUCB(model.parameters()), range(3), "bert")  # checks the loss's device
        return (flat(model.cpu()) != flat(build("bert"))).any().item()


def test_ranks_return_the_loss_on_the_device(on_device):
    assert on_device(as_two_ranks)


def transfers(layers):
    model = build(lora=True, num_hidden_layers=layers, use_cache=False).to(DEVICE)
    optimizer, found = SubspaceUCB(model.parameters(), weight_decay=1e-4, directions=3), []
    optimizer.state["run"] = {"steps": 29, "failures": 0, "memory": None}  # 32 moves all weights
    for step in range(4):
        batch, counts = send_to_device(token_batch("llama", step), DEVICE), simulated.counts()
        counts.clear()
        optimizer.step(lambda: model(**batch).loss)  # noqa: B023
        found.append((counts["reads"] + counts["uploads"]) / optimizer.last_step.calls)
    return sum(found[1:])


def test_transfers_do_not_grow_with_depth(on_device):
    assert on_device(transfers, 8) < 1.2 * on_device(transfers, 2)
