"""What a step shares with the rest of its process: kernels, generators, patches and threads."""

import operator
import random
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from accelerate import hooks
from torch import nn
from torch.overrides import TorchFunctionMode

from tests.helpers import flat, language_model, mlp, regression, token_batch
from torch_subucb import SubspaceUCB, _private
from torch_subucb._oracle.passes.local_graph import LocalGraph
from torch_subucb.baselines import MeZO


class FusedDropout(TorchFunctionMode):
    """As on CUDA, a fused attention kernel uses the generator in a way of its own."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        fused = torch.backends.cuda.mem_efficient_sdp_enabled()
        if fused and func in (F.scaled_dot_product_attention, F.multi_head_attention_forward):
            with _private.without_transforms():
                torch.rand(1)
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("kind", ["bert", "torch's own"])
def test_trials_see_the_dropout_masks_that_slopes_saw(kind):
    if kind == "bert":
        model = language_model("bert", initializer_range=0.3).train()
    else:
        model = nn.Sequential(nn.TransformerEncoderLayer(8, 2, 8, 0.3), nn.Linear(8, 1))

    def closure(step):
        if kind == "bert":
            return model(**token_batch("bert", step)).loss
        return model(torch.arange(96.0).view(4, 3, 8).add(step).sin()).square().mean()

    optimizer = SubspaceUCB(model.parameters(), lr=1e-3)
    with FusedDropout():
        for step in range(4):
            optimizer.step(lambda: closure(step))  # noqa: B023
            report = optimizer.last_step
            assert 0 < report.loss - report.new_loss < 0.01 * report.loss


def test_a_survey_does_not_change_where_a_step_leaves_the_generator():
    """A resumed run surveys its model again, and must go on to the same masks."""
    model, states = language_model("bert").train(), []
    optimizer = SubspaceUCB(model.parameters())
    with FusedDropout():
        for step in range(3):
            torch.manual_seed(0)
            optimizer.step(lambda: model(**token_batch("bert", step)).loss)  # noqa: B023
            states.append(torch.get_rng_state())
    assert torch.equal(states[0], states[2])


@pytest.mark.parametrize("padded", [8, 64])
def test_a_saved_mask_stays_broadcast_and_aligned(padded):
    """As CUDA's attention leaves it, and needs it."""
    mask = torch.randn(2, 1, 7, padded)[..., :7].expand(2, 3, 7, 7)
    with LocalGraph().saving:
        product = torch.ones(mask.shape, requires_grad=True) * mask
    saved, expected = product.grad_fn._saved_other, mask.clone()
    mask[:, 0] = 0
    assert torch.equal(saved, expected)
    assert saved.stride(1) == saved.stride(0) % 8 == saved.stride(2) % 8 == 0


def patched():
    """All that a step patches or switches."""
    ddp, parametrize = nn.parallel.DistributedDataParallel, nn.utils.parametrize
    owners = (torch.autograd.Function, nn.Module, torch.Tensor, ddp, parametrize, hooks)
    spaces = [{k: id(v) for k, v in vars(x).items()} for x in (*owners, random, np.random)]
    switches = torch.is_grad_enabled(), torch.is_autocast_cache_enabled()
    return (
        spaces,
        getattr(torch.autograd.Function.apply, "__code__", None),
        id(torch.rand),
        switches,
    )


@pytest.mark.parametrize("call", [1, 2, 3])
def test_every_patch_is_undone_after_an_exception(call):
    model, calls = mlp(), []
    SubspaceUCB(model.parameters()).step(closure := regression(model))
    before = patched()

    def failing():
        with ThreadPoolExecutor(1) as loader:
            calls.append(loader.submit(patched).result())
        return closure() if len(calls) < call else 1 / 0

    with pytest.raises(ZeroDivisionError):
        SubspaceUCB(model.parameters()).step(failing)
    assert patched() == before
    assert all(map(operator.ne, calls[-1][0], before[0]))


COUNT_PATCHES = """
import random, sys, threading, unittest.mock, numpy, torch, accelerate.hooks
from torch import nn
from tests.finetune.conftest import Run, main, save_byte_model
from tests.integrations.test_trainer import make_trainer
from tests.helpers import mlp, regression
from torch_subucb import SubspaceUCB

OWNERS = [torch, torch.Tensor, torch.autograd.Function, nn.Module, random, numpy.random]
OWNERS += [nn.parallel.DistributedDataParallel, nn.utils.parametrize, nn.utils.clip_grad]
OWNERS += [threading.Thread, accelerate.hooks]
def is_code(value):
    return callable(value) or type(value) is classmethod
def functions():
    return {(id(x), id(own)) for x in OWNERS for own in vars(x).values() if is_code(own)}
def count(model, train):
    model.register_forward_hook(lambda *_: during.append(functions()))
    during = []
    train()
    print("patches", 2 + max(len(own - functions()) for own in during))  # `apply`'s code, SIGINT

count(model := mlp(), lambda: SubspaceUCB(model.parameters()).step(regression(model)))
trainer = make_trainer(sys.argv[1], max_steps=2, disable_tqdm=False)
count(trainer.model, trainer.train)
save_byte_model(base := f"{sys.argv[1]}/base")
words = [f"model.name={base}", "data.name=tests/finetune/released/chat.jsonl", "train.steps=2"]
with unittest.mock.patch.object(Run, "_step", lambda run, x, step=Run._step: count(
    run.model.get_decoder(), lambda: step(run, x)) or 1.0):
    main(["finetune", *words, f"output={sys.argv[1]}/out"])
"""


def test_a_call_of_the_closure_replaces_fewer_than_ten_functions(tmp_path):
    """In a process of its own, since other tests leave threads behind."""
    command = [sys.executable, "-c", COUNT_PATCHES, tmp_path]
    printed = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    counts = [int(count) for count in re.findall(r"patches (\d+)", printed)]
    assert len(counts) == 4
    assert 1 < min(counts) <= max(counts) < 10


@pytest.mark.parametrize("kind", [SubspaceUCB, MeZO])
def test_other_threads_never_draw_a_number_twice(kind):
    model, own, others = nn.Sequential(nn.Dropout(), mlp()), [], []
    optimizer = kind(model.parameters())

    def draw(into):
        uniform = torch.empty(()).uniform_().item()
        into.append((torch.rand(()).item(), uniform, random.random(), np.random.rand()))  # noqa: NPY002

    def closure():
        loader.submit(draw, others).result()
        draw(own)
        return regression(model)()

    with ThreadPoolExecutor(1) as loader:
        for _ in range(4):
            optimizer.step(closure)
            loader.submit(draw, others).result()
    assert len(set(own)) == 4 < len(own)
    assert all(len(set(column)) == len(others) for column in zip(*others, strict=True))


def test_a_warning_that_shows_once_stays_shown():
    optimizer = SubspaceUCB((model := mlp()).parameters())
    with warnings.catch_warnings(record=True, action="default") as caught:
        for step in range(4):
            optimizer.step(lambda: warnings.warn("mine", stacklevel=1) or regression(model, step)())  # noqa: B023
    assert [str(warning.message) for warning in caught] == ["mine"]


def test_a_trial_sees_its_weights_whatever_autocast_has_cached():
    def slope(around):
        torch.manual_seed(0)
        optimizer = MeZO((model := mlp()).parameters(), eps=0.05)
        with torch.autocast("cpu", enabled=around):
            optimizer.step(torch.autocast("cpu", cache_enabled=True)(regression(model)))
        return optimizer.last_step.slopes[0]

    assert slope(around=True) == pytest.approx(slope(around=False), rel=0.01)


def test_threads_may_step_at_once():
    def train(model):
        optimizer = SubspaceUCB(model.parameters(), seed=0)
        for step in range(30):
            optimizer.step(regression(model, step))
        return flat(model)

    models, before = [(torch.manual_seed(0), mlp())[1] for _ in range(4)], patched()
    expected = train(models.pop())
    with ThreadPoolExecutor(3) as pool:
        assert all(torch.equal(found, expected) for found in pool.map(train, models))
    assert patched() == before


def test_loss_scaling_is_refused():
    model, scaler = mlp(), torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(()))
    with pytest.raises(NotImplementedError, match="16-mixed"):
        scaler.step(SubspaceUCB(model.parameters()))


def test_a_private_hook_that_is_gone_is_named():
    with pytest.raises(RuntimeError, match=r"has no `torch\._C\._gone`"):
        _private._find("torch._C:_gone")()
