"""However a loss is written, the step is the same."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import VOCABULARY, flat, language_model, mlp, regression
from torch_subucb import SubspaceUCB


class NumpyCrossEntropy(torch.autograd.Function):
    """Only its `backward` knows its derivative."""

    @staticmethod
    def forward(ctx, z, y):
        ctx.save_for_backward(z.softmax(1) - F.one_hot(y, VOCABULARY))
        return torch.from_numpy(F.cross_entropy(z, y, reduction="none").numpy().copy())

    @staticmethod
    def backward(ctx, gradient):
        return gradient[:, None] * ctx.saved_tensors[0], None


class FusedHead(torch.autograd.Function):
    """The output layer and the loss in one, as TRL and Liger have it."""

    @staticmethod
    def forward(ctx, h, weight, y):
        logits = torch.mm(h, weight.T, out=h.new_empty(len(h), len(weight)))
        ctx.save_for_backward(logits.softmax(1) - F.one_hot(y, VOCABULARY), h, weight)
        return F.cross_entropy(logits, y, reduction="none")

    @staticmethod
    def backward(ctx, gradient):
        errors, h, weight = ctx.saved_tensors
        errors = gradient[:, None] * errors
        return errors @ weight, errors.T @ h, None


def hidden(model, x):
    return model.model(x).last_hidden_state


def after_a_teacher(model, x):
    with torch.no_grad():
        model(x.flip(0))
    return model(x).logits


def before_generating(model, x):
    logits = model(x).logits
    model.generate(x[:2], max_new_tokens=2, do_sample=True)
    return logits


LOGITS = [
    lambda model, x: model(x).logits,
    lambda model, x: model(inputs_embeds=model.get_input_embeddings()(x)).logits,
    lambda model, x: torch.cat([model(part).logits for part in x.split(3)]),
    lambda model, x: model(x, logits_to_keep=torch.arange(5)).logits,
    lambda model, x: model.lm_head(hidden(model, x).flatten(0, 1)),
    after_a_teacher,
    before_generating,
]


def by_hand(z, y):
    return -z.log_softmax(1).gather(1, y[:, None])[:, 0]


def as_policy_gradient(z, y):
    logp = -by_hand(z, y)
    return -(logp - logp.detach()) - logp.detach()


ROWS = [
    lambda z, y: F.cross_entropy(z, y, reduction="none"),
    lambda z, y: F.cross_entropy(z, F.one_hot(y, VOCABULARY).to(z), reduction="none"),
    lambda z, y: F.kl_div(z.log_softmax(1), F.one_hot(y, VOCABULARY).to(z), reduction="none").sum(
        1
    ),
    lambda z, y: z.logsumexp(1) - z[torch.arange(len(y)), y],
    by_hand,
    as_policy_gradient,
    lambda z, y: NumpyCrossEntropy.apply(z, y),
]
MEANS = [
    torch.mean,
    lambda rows: rows.view(6, -1).mean(1).sum() / 6,
    lambda rows: sum(part.sum() for part in rows.split(7)) / len(rows),
    lambda rows: rows @ torch.ones_like(rows) / len(rows),
]


def change_after(loss, steps=3):
    torch.manual_seed(0)
    model = language_model("llama", initializer_range=0.2, tie_word_embeddings=False).double()
    start, optimizer = flat(model), SubspaceUCB(model.parameters(), seed=0)
    for x, y in torch.randint(3, VOCABULARY, (steps, 2, 6, 5)):
        optimizer.step(lambda: loss(model, x, y.flatten()))  # noqa: B023
        assert optimizer.last_step.accepted
        assert optimizer.last_step.detour is None
    return flat(model) - start


def stock(model, x, y):
    return F.cross_entropy(model(x).logits.flatten(0, 1), y)


@pytest.mark.parametrize("seed", range(14))
def test_equivalent_losses_take_the_same_step(seed):
    pick = random.Random(seed)
    logits, rows, mean = LOGITS[seed % 7], ROWS[(seed + seed // 7 * 3) % 7], pick.choice(MEANS)
    found = change_after(lambda m, x, y: mean(rows(logits(m, x).reshape(len(y), -1), y)))
    expected = change_after(stock)
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_a_fused_head_takes_nearly_the_same_step():
    def fused(model, x, y):
        model.forward = lambda x: FusedHead.apply(
            hidden(model, x).flatten(0, 1), model.lm_head.weight, y
        )
        return model(x).mean()

    assert F.cosine_similarity(change_after(fused), change_after(stock), dim=0) > 0.99


@pytest.mark.parametrize("first", [True, False])
def test_a_penalty_in_the_closure_acts_as_weight_decay_does(first):
    def size_after(decay, penalty):
        torch.manual_seed(0)
        model = mlp()
        optimizer = SubspaceUCB(model.parameters(), weight_decay=decay)

        def squares():
            return penalty / 2 * sum(param.square().sum() for param in model.parameters())

        for step in range(60):
            loss = regression(model, step)
            optimizer.step(lambda: squares() + loss() if first else loss() + squares())  # noqa: B023
        return flat(model).norm().item()

    assert size_after(0, 0.3) == pytest.approx(size_after(0.3, 0), rel=0.1)
    assert size_after(0, 0.3) < 0.7 * size_after(0, 0)


def test_a_slow_step_says_why_once_and_does_not_slow_the_next():
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))
    optimizer, detours = SubspaceUCB(model.parameters()), []

    def closure(x, odd):
        if odd:
            return (x @ model[0].weight.T).square().mean()
        return (model(x)[:, 0] - x.sum(1)).square().mean()

    with pytest.warns(RuntimeWarning, match="End the model in") as warned:
        for step, x in enumerate(torch.randn(9, 16, 4)):
            optimizer.step(lambda: closure(x, step in (2, 5)))  # noqa: B023
            detours.append(optimizer.last_step.detour)
    assert len(warned) == 1
    assert detours == [None, None, "no output"] * 2 + [None] * 3


def test_tasks_that_take_turns_need_no_further_passes():
    body, heads = nn.Sequential(nn.Linear(4, 8), nn.Tanh()), [nn.Linear(8, n) for n in (1, 2)]
    optimizer, calls = SubspaceUCB(nn.ModuleList([body, *heads]).parameters()), []
    for step, x in enumerate(torch.randn(16, 16, 4)):
        optimizer.step(lambda: (heads[step % 2](body(x)) - x[:, :1]).square().mean())  # noqa: B023
        report = optimizer.last_step
        calls.append(report.calls - report.backtracks - bool(report.explored))
    assert set(calls[4:]) == {2}
