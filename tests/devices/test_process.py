"""What a step shares with the rest of its process: kernels, generators, patches and threads."""

import random
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from accelerate import hooks
from torch import nn
from torch.overrides import TorchFunctionMode

from tests.helpers import flat, language_model, mlp, regression, token_batch, with_lora
from torch_subucb import SubspaceUCB, _private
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


@pytest.mark.parametrize("kind", [SubspaceUCB, MeZO])
def test_an_ordinary_step_enters_no_mode_and_patches_nothing_outside_the_model(kind):
    def outside():
        hooks, handler = (
            nn.modules.module._global_forward_pre_hooks,
            signal.getsignal(signal.SIGINT),
        )
        return torch._C._len_torch_function_stack(), len(hooks), handler, patched()[:3]

    model, seen, ordinary = with_lora(language_model("llama")), [], 0
    model.lm_head.register_forward_hook(lambda *_: seen.append(outside()))
    optimizer, before = kind(model.parameters()), outside()
    for step in range(24):
        seen.clear()
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
        if step and not optimizer.last_step.explored:
            ordinary += 1
            assert seen == [before] * optimizer.last_step.calls
    assert ordinary > 4
    assert not [x for x in model.modules() if {"forward", _private.CALL} & vars(x).keys()]


@pytest.mark.parametrize("kind", [SubspaceUCB, MeZO])
def test_every_call_of_a_step_draws_the_same_numbers(kind):
    model, drawn = nn.Sequential(nn.Dropout(), mlp()), []
    optimizer = kind(model.parameters())

    def closure():
        drawn.append((torch.rand(()).item(), random.random(), np.random.rand()))  # noqa: NPY002
        return regression(model)()

    for _ in range(4):
        optimizer.step(closure)
    assert [len(set(column)) for column in zip(*drawn, strict=True)] == [4] * 3
    assert len(drawn) >= 8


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
