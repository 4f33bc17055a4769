"""What is expected of any `torch.optim.Optimizer`."""

import copy
import io
import pickle
import random
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.helpers import assert_identical, flat, language_model, mlp, regression, token_batch
from torch_subucb import SubspaceUCB
from torch_subucb.baselines import AGZO, FZOO, LOZO, ForwardGradient, MeZO, SubZero

OPTIMIZERS = {
    "default": SubspaceUCB,
    "differences": partial(SubspaceUCB, oracle="finite-difference", directions=3),
    "paper": partial(SubspaceUCB.from_paper, directions=3),
    "mezo": partial(MeZO, lr=1e-2),
    "mezo-adam": partial(MeZO, lr=1e-2, variant="adam"),
    "lozo": partial(LOZO, lr=1e-2, interval=2),
    "agzo": partial(AGZO, lr=1e-2),
    "algorithm 3": partial(SubspaceUCB, rule="algorithm-3"),
    "subzero": partial(SubZero, lr=1e-2, rank=2, interval=2),
    "fzoo": partial(FZOO, lr=1e-2, directions=3),
    "forward-gradient": partial(ForwardGradient, lr=1e-2),
}
every_optimizer = pytest.mark.parametrize("build", OPTIMIZERS.values(), ids=OPTIMIZERS)


def through_a_file(state):
    stream = io.BytesIO()
    torch.save(state, stream)
    stream.seek(0)
    return torch.load(stream)


def assert_resumes(build, model, closure_at):
    optimizer = build(model.parameters(), seed=1001)
    for step in range(6):
        optimizer.step(closure_at(model, step))
    twin = copy.deepcopy(model)
    resumed = build(twin.parameters(), seed=7)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for step in range(6, 11):
        optimizer.step(closure_at(model, step))
        resumed.step(closure_at(twin, step))
    assert torch.equal(flat(model), flat(twin))
    assert_identical(optimizer.state_dict(), resumed.state_dict())


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("minibatches", [False, True])
def test_resume_is_bit_identical(build, dtype, minibatches):
    assert_resumes(build, mlp(dtype), lambda model, step: regression(model, step * minibatches))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_resume_of_a_language_model(dtype):
    model = language_model("bert", hidden_size=272, intermediate_size=272).to(dtype)
    assert_resumes(SubspaceUCB, model, lambda m, step: lambda: m(**token_batch("bert", step)).loss)


@every_optimizer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_copies_carry_on_alike(build, clone):
    model = mlp()
    optimizer = build(model.parameters())
    optimizer.step(regression(model))
    twin, copied = clone((model, optimizer))
    assert copied.last_step == optimizer.last_step
    optimizer.step(regression(model, 1))
    copied.step(regression(twin, 1))
    assert torch.equal(flat(model), flat(twin))


@every_optimizer
def test_global_generators_are_left_alone(build):
    model = mlp()
    before = torch.get_rng_state(), random.getstate()
    build(model.parameters()).step(regression(model))
    assert_identical((torch.get_rng_state(), random.getstate()), before)


def test_returns_the_loss_before_the_step_and_counts_calls():
    model, calls = mlp(), []
    closure, optimizer = regression(model), SubspaceUCB(model.parameters())
    for _ in range(3):
        before = closure()
        calls.clear()
        loss = optimizer.step(lambda: (calls.append(1), closure())[1])
        assert loss == before == optimizer.last_step.loss
        assert not loss.requires_grad
        assert optimizer.last_step.new_loss == closure()
        assert optimizer.last_step.calls == len(calls)


@pytest.mark.parametrize("name", ["default", "differences", "paper"])
def test_frozen_and_unused_parameters_stay(name):
    model, unused = mlp(), nn.Linear(3, 3)
    model[0].requires_grad_(False)
    still = [*model[0].parameters(), *unused.parameters()]
    before, last = flat(still), flat(model[2])
    optimizer = OPTIMIZERS[name]([*model.parameters(), *unused.parameters()], weight_decay=0.01)
    for _ in range(5):
        optimizer.step(regression(model))
    assert torch.equal(flat(still), before)
    assert not torch.equal(flat(model[2]), last)


def test_a_parameter_moves_only_once_it_bears_on_the_loss():
    a, b = mlp(), mlp()
    optimizer, before = SubspaceUCB([*a.parameters(), *b.parameters()]), flat(b)
    for step in range(3):
        optimizer.step(lambda: (regression(b, step)(), regression(a, step)())[1])  # noqa: B023
    assert torch.equal(flat(b), before)
    for step in range(3):
        optimizer.step(regression(b, step))
    assert not torch.equal(flat(b), before)


@pytest.mark.parametrize("name", ["default", "paper"])
def test_groups_added_frozen_and_cast_along_the_way(name):
    model = mlp()
    optimizer = OPTIMIZERS[name](model[2].parameters())
    changes = [
        lambda: None,
        lambda: optimizer.add_param_group({"params": model[0].parameters(), "lr": 0.5}),
        lambda: model[2].requires_grad_(False),
        model.double,
    ]
    for change in changes:
        change()
        closure = regression(model)
        losses = [optimizer.step(closure) for _ in range(4)]
        assert losses[-1] < losses[0]


def test_lr_multiplies_the_step_of_its_group():
    def displacement(*rates):
        x, y = (torch.ones(500).double().requires_grad_() for _ in range(2))
        groups = [{"params": [p], "lr": lr} for p, lr in zip((x, y), rates, strict=True)]
        SubspaceUCB(groups, seed=0).step(lambda: x @ x + y @ y)
        return (x - 1).norm().item(), (y - 1).norm().item()

    assert displacement(0.5, 0.5) == pytest.approx([length / 2 for length in displacement(1, 1)])
    fast, slow = displacement(1, 0.1)
    assert slow == pytest.approx(fast / 10, rel=0.15)
    assert displacement(1, 0)[1] == 0


def test_schedulers_and_hooks():
    model, events = mlp(), []
    optimizer = SubspaceUCB(model.parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step % 2)
    optimizer.register_step_pre_hook(lambda *_: events.append("before"))
    optimizer.register_step_post_hook(lambda o, *_: events.append(o.last_step.reason))
    for _ in range(2):
        optimizer.step(regression(model))
        scheduler.step()
    assert events == ["before", "zero learning rate", "before", "accepted"]


@pytest.mark.filterwarnings("ignore:SubspaceUCB has left")
def test_state_dict_hooks_see_and_may_change_the_stored_layout():
    model = mlp()
    first, second = SubspaceUCB(model.parameters()), SubspaceUCB(model.parameters())
    first.step(regression(model, 0))
    first.register_state_dict_post_hook(lambda _, x: {x["format"]["optimizer"]: x})
    second.register_load_state_dict_pre_hook(lambda _, x: x["SubspaceUCB"])
    second.load_state_dict(first.state_dict())
    assert_identical(first.state["run"], second.state["run"])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", ["default", "paper", "mezo-adam"])
def test_a_run_resumes_through_torch_s_distributed_checkpoints(name, tmp_path):
    def start():
        model = mlp()
        model[0].weight.requires_grad = False
        return model, OPTIMIZERS[name](model.parameters())

    def both(model, optimizer):
        return dict(zip(("model", "optim"), get_state_dict(model, optimizer), strict=True))

    first, second = start(), start()
    for step in range(3):
        first[1].step(regression(first[0], step))
    dcp.save(both(*first), checkpoint_id=tmp_path)
    dcp.load(loaded := both(*second), checkpoint_id=tmp_path)
    set_state_dict(*second, model_state_dict=loaded["model"], optim_state_dict=loaded["optim"])
    for model, optimizer in (first, second):
        optimizer.step(regression(model, 3))
    assert_identical(first[1].state["run"], second[1].state["run"])
    assert torch.equal(flat(first[0]), flat(second[0]))


def test_weight_decay_is_a_ridge_penalty():
    x, y = (torch.zeros(3).double().requires_grad_() for _ in range(2))
    optimizer = SubspaceUCB([{"params": [x], "weight_decay": 2.0}, {"params": [y]}])
    for _ in range(30):
        optimizer.step(lambda: (x - 1).square().sum() + (y - 1).square().sum())
    assert flat([x, y]).tolist() == pytest.approx([0.5] * 3 + [1] * 3, abs=1e-4)


def test_trials_see_their_own_weights_under_an_autocast_around_the_loop():
    model = mlp()
    optimizer = SubspaceUCB(model.parameters())
    with torch.autocast("cpu"):
        for step in range(5):
            optimizer.step(closure := regression(model, step))
            with torch.autocast("cpu", cache_enabled=False):
                assert optimizer.last_step.new_loss == pytest.approx(closure().item())
        assert torch.is_autocast_cache_enabled()


def test_mixed_dtypes_under_an_outer_autocast():
    dtypes = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
    params = [torch.ones(4, dtype=dtype, requires_grad=True) for dtype in dtypes]
    optimizer, seen = SubspaceUCB(params), set()

    def closure():
        seen.add(torch.is_autocast_enabled("cpu"))
        return sum(param.double().square().sum() for param in params)

    with torch.autocast("cpu"):
        losses = [optimizer.step(closure) for _ in range(15)]
    assert losses[-1] < 0.01 * losses[0]
    assert [param.dtype for param in params] == dtypes
    assert seen == {True}


def test_state_stays_small():
    model = language_model("llama", hidden_size=512, intermediate_size=512, num_key_value_heads=2)
    optimizer, sizes = SubspaceUCB(model.parameters(), memory=8 * 2**20), []
    for step in range(24):
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
        sizes.append(len(pickle.dumps(optimizer.state_dict())))
    assert sizes[-1] < 1.01 * sizes[12]
    assert sizes[-1] < 0.25 * 4 * len(flat(model))  # two sublayers of four


@pytest.mark.parametrize("name", ["default", "mezo-adam"])
@pytest.mark.parametrize("variant", ["a tensor as lr", "a compiled step"])
def test_torch_s_other_ways_to_step_change_nothing(name, variant):
    def weights(lr=0.5, wrap=lambda step: step):
        torch.manual_seed(0)
        optimizer = OPTIMIZERS[name]((model := mlp()).parameters(), lr=lr)
        scheduler, step = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5), wrap(optimizer.step)
        for number in range(3):
            step(regression(model, number))
            scheduler.step()
        return flat(model)

    compiled = {"wrap": partial(torch.compile, backend="eager")}
    options = {"lr": torch.tensor(0.5)} if variant == "a tensor as lr" else compiled
    torch.testing.assert_close(weights(**options), weights())
