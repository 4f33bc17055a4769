"""The defaults learn, untuned."""

import statistics
from itertools import pairwise

import peft
import pytest
import torch
from torch import nn

from tests.helpers import flat, language_model, mlp, regression, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB, add_lora


def descend(f, start, steps, build=SubspaceUCB, **options):
    x = start.clone().requires_grad_()
    optimizer = build([x], seed=0, **options)
    return [optimizer.step(lambda: f(x)).item() for _ in range(steps)], x.detach()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def arrowhead(x):
    return ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum()


@pytest.mark.filterwarnings("ignore:SubspaceUCB has left")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("oracle", ["jvp", "finite-difference"])
def test_two_parameters(dtype, oracle):
    losses, x = descend(rosenbrock, torch.tensor([-1.2, 1], dtype=dtype), 80, oracle=oracle)
    assert all(b <= a for a, b in pairwise(losses))
    assert (x - 1).abs().max() < 0.02


@pytest.mark.parametrize(("rule", "share"), [("adaptive", 0.05), ("deterministic", 0.02)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_deterministic_loss_never_rises(dtype, rule, share):
    model = mlp(dtype)
    closure, optimizer = regression(model), SubspaceUCB(model.parameters(), rule=rule)
    losses = [optimizer.step(closure).item() for _ in range(40)]
    assert all(b <= a for a, b in pairwise(losses))
    assert losses[-1] < share * losses[0]


def test_the_bandit_wins_where_few_directions_hold_the_curvature():
    start = torch.ones(1000).double()
    ucb, plain = (descend(arrowhead, start, 200, directions=2, ucb=u)[0][-1] for u in (True, False))
    paper = descend(arrowhead, start, 200, SubspaceUCB.from_paper, directions=2, ucb=False)[0][-1]
    assert 2 * ucb < plain < paper


def test_the_bandit_loses_little_where_exploiting_cannot_pay():
    start = torch.ones(1000).double()
    runs = [descend(lambda x: x @ x, start, 200, directions=2, ucb=u)[0] for u in (True, False)]
    assert 1000 - runs[0][-1] > 0.9 * (1000 - runs[1][-1])


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize("size", [4, 64])
def test_minibatches(scale, size):
    model = mlp()
    optimizer, held_out = SubspaceUCB(model.parameters()), regression(model, 999, 500)
    before = held_out()
    for step in range(120):
        closure = regression(model, step, size)
        optimizer.step(lambda: scale * closure())  # noqa: B023
    assert held_out() < 0.05 * before
    assert not optimizer.last_step.deterministic


@pytest.mark.parametrize(
    ("name", "lora"),
    [("bert", False), ("bert", True), ("llama", False), ("gpt2", False), ("t5", True)],
)
def test_language_models(name, lora):
    model = language_model(name, **{} if name == "t5" else {"initializer_range": 0.2})
    model = with_lora(model, modules_to_save=["classifier"]) if lora else model
    optimizer, held_out = SubspaceUCB(model.parameters()), token_batch(name, 999, 64)
    before, start = model(**held_out).loss, [param.clone() for param in trainable(model)]
    for step in range(40):
        batch = token_batch(name, step, 8)
        optimizer.step(lambda: model(**batch).loss)  # noqa: B023
    assert model(**held_out).loss < 0.9 * before
    moved = sum(not torch.equal(*pair) for pair in zip(start, trainable(model), strict=True))
    assert moved == len(optimizer.describe().trained)


def test_a_loss_that_couples_examples():
    model = language_model("bert", initializer_range=0.2)

    def contrast(seed):
        output = model(**token_batch("bert", seed, 8))
        return 0.01 * output.loss + (output.logits.mean(0) - 3).square().sum()

    optimizer, before = SubspaceUCB(model.parameters()), contrast(99)
    for step in range(40):
        optimizer.step(lambda: contrast(step))  # noqa: B023
    assert contrast(99) < 0.5 * before


@pytest.mark.parametrize("name", ["bert", "llama"])
def test_micro_batches_take_the_step_of_the_whole_batch(name):
    def train(parts):
        torch.manual_seed(0)
        model = language_model(name, initializer_range=0.2)
        optimizer = SubspaceUCB(model.parameters())
        for step in range(8):
            batch = token_batch(name, step, 8)
            micro = [{key: value[part] for key, value in batch.items()} for part in parts]
            counts = [
                len(m["labels"]) if name == "bert" else (m["labels"][:, 1:] >= 0).sum()
                for m in micro
            ]
            pairs = list(zip(micro, counts, strict=True))
            optimizer.step(lambda: sum(model(**m).loss * n for m, n in pairs) / sum(counts))  # noqa: B023
        return flat(model)

    torch.testing.assert_close(train([slice(8)]), train([slice(3), slice(3, 8)]), rtol=0, atol=2e-3)


@pytest.mark.filterwarnings("ignore:SubspaceUCB has left")
@pytest.mark.parametrize("minibatches", [False, True])
def test_accuracy_as_the_objective(minibatches):
    x = torch.randn(1000, 5)
    y, model = (x @ torch.linspace(-1, 1, 5) > 0).long(), nn.Linear(5, 2)
    optimizer, errors = SubspaceUCB(model.parameters(), oracle="finite-difference"), []
    for _ in range(60):
        rows = torch.randperm(1000)[: 100 if minibatches else None]
        errors.append(
            optimizer.step(lambda: (model(x[rows]).argmax(1) != y[rows]).sum().item() / len(rows))  # noqa: B023
        )
    assert errors[0] > 0.3
    assert statistics.mean(map(float, errors[-10:])) < 0.1


def test_lora_keeps_learning_for_hundreds_of_steps():
    chain = (3 * torch.randn(48, 48)).softmax(1)

    def text(rows):
        tokens = [torch.randint(48, (rows,))]
        for _ in range(15):
            tokens.append(torch.multinomial(chain[tokens[-1]], 1)[:, 0])
        return torch.stack(tokens, 1)

    sizes = {"hidden_size": 64, "intermediate_size": 128, "tie_word_embeddings": False}
    model = language_model("llama", initializer_range=0.1, **sizes)
    model = add_lora(model, peft.LoraConfig(target_modules=["down_proj", "o_proj", "v_proj"]))
    optimizer, held_out, losses = SubspaceUCB(model.parameters()), text(256), []
    for step in range(1, 451):
        ids = text(8)
        optimizer.step(lambda: model(ids, labels=ids).loss)  # noqa: B023
        losses += [model(held_out, labels=held_out).loss.item()] if step % 150 == 0 else []
    assert all(later < earlier - 0.01 for earlier, later in pairwise(losses))


def test_a_body_with_no_linear_layer_takes_turns_with_the_head():
    def train(part):
        torch.manual_seed(0)
        body = [nn.Conv1d(8, 512, 1), nn.ReLU(), nn.Conv1d(512, 512, 1), nn.ReLU(), nn.Flatten()]
        model, teacher = nn.Sequential(*body, nn.Linear(512, 4)), torch.randn(8, 4)
        optimizer, detours = SubspaceUCB(part(model).parameters()), []

        def loss(x):
            return nn.functional.cross_entropy(model(x[..., None]), (x @ teacher).argmax(1))

        for x in torch.randn(24, 32, 8):
            optimizer.step(lambda x=x: loss(x))
            detours.append(optimizer.last_step.detour)
        return loss(torch.randn(512, 8)).item(), detours.count("head alone")

    with pytest.warns(RuntimeWarning, match="head is the only linear layer") as warned:
        loss, shared = train(lambda model: model)
    assert len(warned) == 1
    assert shared == 12
    assert loss < 0.7 * torch.tensor(4.0).log()


@pytest.mark.filterwarnings("ignore:The head is the only linear layer")
def test_a_convolution_learns_what_its_head_alone_cannot():
    def train(part):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv1d(16, 4, 1), nn.Tanh(), nn.Flatten(), nn.Linear(4, 4))
        optimizer, teacher = SubspaceUCB(part(model).parameters()), torch.randn(16, 4)

        def loss(x):
            return nn.functional.cross_entropy(model(x[..., None]), (x @ teacher).argmax(1))

        for x in torch.randn(60, 32, 16):
            optimizer.step(lambda x=x: loss(x))
        return loss(torch.randn(512, 16)).item()

    assert train(lambda model: model) < 0.8 * train(lambda model: model[-1])
