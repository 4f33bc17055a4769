"""The size of a step, under both minibatch rules."""

import random
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, language_model, mlp, regression, token_batch, with_lora
from torch_subucb import SubspaceUCB
from torch_subucb._constants import STEP
from torch_subucb._directions.batch import Directions
from torch_subucb._rules.closure_objective import ClosureObjective
from torch_subucb._rules.controller import Controller, Line, Part
from torch_subucb._rules.progress import Progress

RULES = {"by example": {}, "shared": {"sketch": "haar"}}
both_rules = pytest.mark.parametrize("options", RULES.values(), ids=RULES)


def run(steps, change=lambda step, loss: loss, schedule=None, **options):
    """The MLP, and how far each step moved it."""
    torch.manual_seed(0)
    model, lengths = mlp(torch.float64), []
    optimizer = SubspaceUCB(model.parameters(), seed=0, **options)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedule or (lambda _: 1))
    for step in range(steps):
        before, closure = flat(model), regression(model, step)
        optimizer.step(lambda: change(step, closure()))  # noqa: B023
        scheduler.step()
        lengths.append((flat(model) - before).norm().item())
    return model, lengths


@both_rules
@pytest.mark.parametrize("seed", range(4))
def test_the_loss_s_offset_and_scale_change_nothing(options, seed):
    pick = random.Random(seed)
    scale, offset = 10 ** pick.uniform(-6, 6), pick.choice([-1, 1]) * 10 ** pick.uniform(-1, 3)
    changed = run(12, lambda _, loss: scale * (loss + offset), **options)[0]
    torch.testing.assert_close(flat(changed), flat(run(12, **options)[0]), rtol=0, atol=1e-6)


def test_a_loss_whose_value_is_zero_takes_the_same_steps():
    cancelled = run(12, lambda _, loss: loss - loss.detach())[0]
    torch.testing.assert_close(flat(cancelled), flat(run(12)[0]), rtol=0, atol=1e-6)


@both_rules
def test_lr_multiplies_every_step(options):
    small, smaller = (run(30, lr=lr, **options)[1] for lr in (1e-3, 1e-4))
    assert smaller == pytest.approx([length / 10 for length in small], rel=0.1)
    first, longer = (run(1, lr=lr, **options)[1][0] for lr in (0.125, 0.5))
    assert first == pytest.approx(longer / 4)


@both_rules
def test_a_scheduler_is_not_cancelled(options):
    usual, decayed = (run(90, schedule=x, **options)[1] for x in (None, lambda n: 0.1 ** (n >= 30)))
    assert sum(decayed[60:]) < sum(usual[60:]) / 4


@both_rules
def test_a_group_s_lr_acts(options):
    def distance(lr):
        torch.manual_seed(0)
        model = with_lora(language_model("bert", initializer_range=0.2), task_type="SEQ_CLS")
        adapters = [x for name, x in model.named_parameters() if "lora_" in name]
        head = [x for name, x in model.named_parameters() if "modules_to_save" in name]
        optimizer = SubspaceUCB([{"params": head}, {"params": adapters, "lr": lr}], **options)
        start = flat(adapters)
        for step in range(12):
            optimizer.step(lambda: model(**token_batch("bert", step, 8)).loss)  # noqa: B023
        return (flat(adapters) - start).norm().item()

    assert distance(1e-4) < distance(1e-2) / 30 < distance(1) / 300


@both_rules
@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("steps", [range(1), range(10, 11), range(10, 99)], ids=str)
def test_learning_is_back_within_20_steps_of_an_outlier_or_a_new_scale(options, factor, steps):
    usual = run(45, **options)
    model, lengths = run(45, lambda step, loss: loss * (factor if step in steps else 1), **options)
    assert 0.2 < sum(lengths[30:]) / sum(usual[1][30:]) < 5
    assert regression(model, 999, 500)() < 2 * regression(usual[0], 999, 500)()


@pytest.mark.parametrize("when", [0, 5])
def test_a_huge_input_spoils_no_statistic(when):
    def held_out(value):
        torch.manual_seed(0)
        model = nn.Sequential(
            nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)
        )
        optimizer, batches = SubspaceUCB(model.parameters()), torch.randn(61, 32, 8)
        targets = batches[..., :4].sum(2, keepdim=True)
        batches[when, 0, 0] = value
        for x, y in zip(batches[:-1], targets, strict=False):
            optimizer.step(lambda: F.mse_loss(model(x), y))  # noqa: B023
        return F.mse_loss(model(batches[-1]), targets[-1])

    assert held_out(9999.0) < 3 * held_out(0.0)


def test_a_small_training_set_is_learnt():
    x, y = torch.randn(48, 64), torch.arange(48) % 6
    model = nn.Sequential(nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 6))
    optimizer = SubspaceUCB(model.parameters())
    for _ in range(150):
        rows = torch.randperm(48)[:16]
        optimizer.step(lambda: F.cross_entropy(model(x[rows]), y[rows]))  # noqa: B023
    assert F.cross_entropy(model(x), y) < 0.05


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_targets_of_any_size_are_reached(size):
    model = nn.Linear(4, 1)
    optimizer, batches = SubspaceUCB(model.parameters()), torch.randn(200, 64, 4)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    for x in batches:
        optimizer.step(lambda: F.mse_loss(model(x), size * (x[:, :1] + 1)))  # noqa: B023
    optimizer.use_average()
    assert flat(model) / size == pytest.approx(torch.tensor([1, 0, 0, 0, 1.0]), abs=0.02)


def test_a_layer_that_begins_at_zero_trains():
    model = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1).requires_grad_(False))
    nn.init.zeros_(model[0].weight), nn.init.zeros_(model[0].bias)
    optimizer, start = SubspaceUCB(model.parameters()), regression(model, 999, 500)()
    for step in range(100):
        optimizer.step(regression(model, step))
    assert regression(model, 999, 500)() < 0.6 * start


def line(loss, slope, value):
    """Along one coordinate, where `value` is the objective at a distance."""
    objective = ClosureObjective({}, {}, loss=loss, replay=None, surveyor=None, rounder=None)
    objective.value = lambda step: value(step.norm())
    direction = Directions.from_matrix(torch.ones(1, 1), {0: torch.zeros(1).double()})
    return Line(objective, [Part("only", direction, slope)])


def test_the_search_backtracks_past_a_decrease_that_is_not_sufficient():
    gains = iter([0.99 * STEP.sufficient, 1.01 * STEP.sufficient])
    trial = Controller(rate=1.0).search(line(1.0, 1.0, lambda t: 1 - next(gains) * t), 1.0, None)
    assert (trial.backtracks, trial.size) == (1, pytest.approx(STEP.shrink))


def test_on_a_parabola_the_shared_rule_s_rate_is_its_minimum():
    parabola, controller = line(0.0, 3.0, lambda t: -3 * t + 200 * t**2), Controller()
    for step in range(5):
        share = 1 / (1 + 3 * step / STEP.half_life) ** 0.5
        assert controller.search(parabola, 1.0, 1e3).size == pytest.approx(share * 3 / 400)


@pytest.mark.parametrize(
    ("mean", "noise", "stalls"),
    [
        (lambda n: 3.5, 0.1, True),
        (lambda n: 3.5 - n / 2000, 0.1, False),
        (lambda n: 3.5 - n / 20000, 2.0, False),  # too noisy to tell
        (lambda n: 0.0, 0.1, False),  # as a policy gradient's is
    ],
)
def test_a_stall_is_told_from_slow_progress(mean, noise, stalls):
    progress, pick = Progress(), random.Random(0)
    assert any(progress.has_stalled(pick.gauss(mean(n), noise)) for n in range(800)) == stalls


def test_a_run_that_has_stalled_says_so_once():
    model = nn.Linear(4, 1)
    optimizer = SubspaceUCB(model.parameters())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in torch.randn(800, 512, 5):
            optimizer.step(lambda: F.mse_loss(model(x[:, 1:]), x[:, :1]))  # noqa: B023
    assert sum("stalled" in str(own.message) for own in caught) == 1
