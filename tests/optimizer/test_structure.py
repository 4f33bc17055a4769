"""The closure's structure is read rightly, can be printed, and can be overridden."""

import copy
import warnings

import peft
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from tests.helpers import (
    assert_identical,
    flat,
    language_model,
    mlp,
    regression,
    token_batch,
)
from tests.optimizer.test_by_example import BackwardProducts
from tests.served.common import adapted, batch, classifier, train
from torch_subucb import SubspaceUCB

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def moved(model, loss, steps=4, **options):
    """The names of the parameters that changed, and the optimizer."""
    before, optimizer = (
        copy.deepcopy(model.state_dict()),
        SubspaceUCB(model.parameters(), **options),
    )
    for step in range(steps):
        optimizer.step(lambda step=step: loss(step))
    return {name for name, x in model.named_parameters() if not x.equal(before[name])}, optimizer


def deep_llama():
    model = language_model("llama", num_hidden_layers=7, tie_word_embeddings=False)
    return model, lambda step: model(**token_batch("llama", step)).loss


def test_the_description_is_what_a_step_does():
    model, loss = deep_llama()
    fresh = SubspaceUCB(model.parameters())
    start = flat(model), torch.get_rng_state(), fresh.state_dict()
    early = fresh.describe(lambda: loss(0))
    assert_identical(start, (flat(model), torch.get_rng_state(), fresh.state_dict()))
    changed, optimizer = moved(model, loss, 8)
    found = optimizer.describe()
    assert set(found.trained) == set(early.trained) == changed
    assert found.untrained.keys() == dict(model.named_parameters()).keys() - changed
    assert found.untrained["model.layers.2.self_attn.q_proj.weight"] == "it is in an early block"
    assert (found.output, found.prefix[-1]) == (("lm_head",), "model.layers.2")
    assert found.state_bytes > early.state_bytes
    assert "Frozen prefix  model.layers.{0-2}" in str(found)
    with pytest.raises(ValueError, match="nothing to describe"):
        fresh.describe()


@pytest.mark.parametrize("by_name", [True, False])
def test_the_layers_may_be_chosen(by_name):
    model, loss = deep_llama()
    layers = "1.mlp.*_proj" if by_name else model.model.layers[1].mlp
    changed, optimizer = moved(model, loss, 34, layers=layers)
    mlp = {f"model.layers.1.mlp.{name}_proj.weight" for name in ("gate", "up", "down")}
    assert changed == {*mlp, "lm_head.weight"}
    assert optimizer.describe().prefix == ("model.layers.0",)


def test_the_output_may_be_chosen():
    model = classifier()
    changed, optimizer = moved(model, lambda step: model(**batch(step)).loss, output="pooler.dense")
    assert optimizer.describe().output == ("bert.pooler.dense", "classifier")
    assert {"bert.pooler.dense.weight", "classifier.weight"} < changed
    assert optimizer.last_step.accepted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": "nothing"}, "layers names 'nothing'"),
        ({"output": "nothing"}, "output names 'nothing'"),
        ({"output": "0.mlp.down_proj"}, "Only linear layers may follow"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(ValueError, match=message):
        moved(*deep_llama(), **options)
    with pytest.raises(TypeError, match="modules or their names"):
        SubspaceUCB(mlp().parameters(), layers=[3])


class Cosine(nn.Linear):
    def forward(self, x):
        return 8 * F.linear(F.normalize(x), F.normalize(self.weight))


class Product(nn.Linear):
    def forward(self, x):
        return 8 * F.normalize(x) @ (self.weight / self.weight.norm(dim=1, keepdim=True)).T


@pytest.mark.parametrize("kind", [Cosine, Product, lambda *sizes: weight_norm(nn.Linear(*sizes))])
def test_a_normalised_head_trains(kind):
    model = nn.Sequential(nn.Linear(8, 16).requires_grad_(False), nn.Linear(16, 16), kind(16, 4))
    teacher, x = torch.randn(8, 4), torch.randn(41, 32, 8)
    weight = next(param for param in model[2].parameters() if param.shape == (4, 16))
    optimizer, moves = SubspaceUCB(model.parameters()), 0
    for own in x[1:]:
        before = weight.clone()
        optimizer.step(lambda: F.cross_entropy(model(own), (own @ teacher).argmax(1)))  # noqa: B023
        moves += not weight.equal(before)
    assert moves >= 36
    assert F.cross_entropy(model(x[0]), (x[0] @ teacher).argmax(1)) < 0.5


@pytest.mark.parametrize("kind", ["weight norm", "shared", "shared and frozen"])
def test_nothing_runs_backward_through_a_layer_that_looks_like_the_last(kind):
    warnings.filterwarnings("ignore", ".*original0` is multiplied outside")
    layers = [weight_norm(nn.Linear(8, 8)) for _ in range(2)]
    layers = (
        layers if kind == "weight norm" else [nn.Linear(8, 8).requires_grad_(kind == "shared")] * 2
    )
    model = nn.Sequential(nn.Linear(4, 8), layers[0], nn.Tanh(), layers[1])
    x, y = torch.randn(4, 16, 4), torch.randint(8, (4, 16))

    def loss(n):
        return sum(
            F.cross_entropy(model(x[n, part]), y[n, part]) for part in (slice(8), slice(8, 16))
        )

    with BackwardProducts() as seen:
        assert "0.weight" in moved(model, loss)[0]
    assert seen.nodes
    assert "TanhBackward0" not in seen.nodes


@pytest.mark.parametrize("freezes", [True, False])
def test_adapters_in_turn_each_keep_their_state(freezes):
    lora = peft.LoraConfig(task_type="SEQ_CLS")
    model = peft.get_peft_model(classifier(), lora)
    model.add_adapter("other", lora)
    optimizer, names, calls = SubspaceUCB(model.eval().parameters()), ("default", "other"), []
    for step in range(40):
        model.set_adapter(names[step % 2])
        for name, param in model.named_parameters():
            param.requires_grad |= not freezes and f".{names[step % 2 - 1]}." in name
        optimizer.step(lambda: model(**batch(step)).loss)  # noqa: B023
        optimizer.load_state_dict(optimizer.state_dict())
        report = optimizer.last_step
        calls.append(report.calls - report.backtracks - bool(report.explored))
    assert max(calls[-6:]) == 2
    for name in names:
        model.set_adapter(name)
        assert model(**batch(99, 128)).loss < 0.15


def test_a_penalty_that_outweighs_the_data_is_named():
    model = mlp()
    SubspaceUCB(model.parameters(), weight_decay=1e-3).step(regression(model))
    with pytest.warns(RuntimeWarning, match="weight_decay outweighs"):
        SubspaceUCB(model.parameters(), weight_decay=10).step(regression(model))


def test_lora_learns_under_a_light_penalty_and_a_heavy_one_is_named():
    assert train(adapted(classifier()), 24, weight_decay=1e-4)[0] < 0.1
    with pytest.warns(RuntimeWarning, match="weight_decay outweighs"):
        train(adapted(classifier()), weight_decay=0.1)
