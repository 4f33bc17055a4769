"""What each of two gloo processes does for `test_distributed`. It saves what it found."""

import math
import os
import sys
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from accelerate import Accelerator
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import flat, language_model, mlp, regression, token_batch, trainable, with_lora
from tests.integrations.test_trainer import make_trainer
from torch_subucb import SubspaceUCB
from torch_subucb.baselines import FZOO, LOZO, ForwardGradient, MeZO, SubZero

OPTIMIZERS = {
    "ucb": SubspaceUCB,
    "differences": lambda params: SubspaceUCB(params, oracle="finite-difference"),
    "mezo": lambda params: MeZO(params, 1e-3),
    "lozo": lambda params: LOZO(params, 1e-3),
    "subzero": lambda params: SubZero(params, 1e-3),
    "fzoo": lambda params: FZOO(params, 1e-3),
    "forward-gradient": lambda params: ForwardGradient(params, 1e-3),
}
CASES = [("llama", "ucb"), *(("bert", method) for method in OPTIMIZERS)]


def train(name, method, rows=slice(None), seed=0, wrap=lambda *both: both):
    """The change in the weights. Batches have 8 examples, of which this process gets `rows`."""
    torch.manual_seed(seed)
    model = language_model(name, initializer_range=0.2).double()
    torch.manual_seed(0)
    start = flat(language_model(name, initializer_range=0.2))
    torch.manual_seed(seed)
    wrapped, optimizer = wrap(model, OPTIMIZERS[method](model.parameters()))
    for step in range(6):
        batch = {key: value[rows] for key, value in token_batch(name, step, 8).items()}
        optimizer.step(lambda: wrapped(**batch).loss)  # noqa: B023
    return flat(model) - start


def with_trainer(folder, size):
    torch.manual_seed(0)
    model = with_lora(
        language_model("llama", initializer_range=0.2).double(), task_type="CAUSAL_LM"
    )
    start = flat(model)
    make_trainer(folder, model=model, per_device_train_batch_size=size, max_steps=2).train()
    return flat(model) - start


def with_early_blocks(rows=slice(None), reads_them=False):
    """On its last steps, the closure may begin to read an early block on one rank alone."""
    torch.manual_seed(0)
    model = with_lora(language_model("llama", initializer_range=0.2, num_hidden_layers=7).double())
    start, optimizer, detours = flat(model), SubspaceUCB(model.parameters()), []

    def loss(step):
        batch = {key: value[rows] for key, value in token_batch("llama", step, 8).items()}
        output = model(**batch, output_hidden_states=step >= 2 and reads_them)
        assert step < 2 or not reads_them or len(output.hidden_states) == 8
        return output.loss

    for step in range(4):
        optimizer.step(partial(loss, step))
        detours.append(optimizer.last_step.detour)
    return flat(model) - start, detours


def with_shards(rows=slice(None), shard=False):
    """A frozen base under FSDP2, with the adapters whole on each rank."""
    torch.manual_seed(0)
    model = with_lora(
        language_model("llama", initializer_range=0.2, num_hidden_layers=7).double(),
        target_modules="all-linear",
    )
    adapters, mesh = trainable(model), init_device_mesh("cpu", (2,)) if shard else None
    for module in (*model.get_decoder().layers, model) if shard else ():
        fully_shard(module, mesh=mesh, ignored_params=set(adapters))
    start, optimizer = flat(adapters), SubspaceUCB(model.parameters())
    for step in range(12):
        batch = {key: value[rows] for key, value in token_batch("llama", step, 8).items()}
        optimizer.step(lambda: model(**batch).loss)  # noqa: B023
    assert not shard or any(isinstance(x, DTensor) for x in model.parameters())
    return flat(adapters) - start


def outcome(optimizer, closure):
    try:
        optimizer.step(closure)
    except (RuntimeError, ZeroDivisionError) as error:
        return repr(error)
    return optimizer.last_step.reason


def faults(rank):
    model = mlp()
    optimizer, loss = SubspaceUCB(model.parameters()), regression(model, rank)
    found = {"first": outcome(optimizer, loss)}
    before = flat(model)
    found["nan"] = outcome(optimizer, lambda: loss() * (math.nan if rank else 1))
    found["raises"] = outcome(optimizer, lambda: loss() * (1 / rank))
    found["unchanged"] = torch.equal(flat(model), before)
    found["empty"] = outcome(optimizer, lambda: (loss() * math.nan, 0) if rank else (loss(), 16))
    found["alone"] = (
        outcome(SubspaceUCB(model.parameters(), process_group=False), loss) if rank else None
    )
    sharded = fully_shard(mlp(), mesh=init_device_mesh("cpu", (2,)))
    found["fsdp"] = outcome(SubspaceUCB(sharded.parameters()), regression(sharded))
    return found


def main(folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(seconds=120))
    rank = dist.get_rank()
    rows = slice(5, 8) if rank else slice(5)
    found = {case: train(*case, rows, seed=rank) for case in CASES}
    ddp = lambda model, optimizer: (DistributedDataParallel(model), optimizer)  # noqa: E731
    found["ddp"] = train("llama", "ucb", rows, wrap=ddp)
    found["accelerate"] = train("llama", "ucb", rows, wrap=Accelerator(cpu=True).prepare)
    found["trainer"] = with_trainer(folder, 4)
    found["early"], found["detours"] = with_early_blocks(rows, reads_them=rank == 1)
    found["shards"] = with_shards(rows, shard=True)
    found |= faults(rank)

    model = mlp()
    optimizer, loss = SubspaceUCB(model.parameters()), regression(model, rank)
    optimizer.step(loss)
    if rank:
        torch.save(found, folder / "1.pt")
    found["death"] = outcome(optimizer, lambda: os._exit(0) if rank else loss())
    torch.save(found, folder / "0.pt")
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
