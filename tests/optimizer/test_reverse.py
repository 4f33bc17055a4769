"""`reverse=` says how far reverse mode reaches. The backward operators that run are counted."""

import copy
import runpy
from collections import Counter
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import flat, language_model, observed, token_batch, trainable, with_lora
from tests.optimizer.test_by_example import train
from tests.optimizer.test_sublayers import SHAPES, adapted, adapter_gradients, decoder, served
from torch_subucb import SubspaceUCB, quantize
from torch_subucb._constants import STEP
from torch_subucb._rules.by_example.step import _exact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:fan_in_fan_out")
BLOCKS = 3


class Operators(TorchDispatchMode):
    """Counts autograd's nodes that run, and notes which of some weights they read."""

    def __init__(self, weights):
        super().__init__()
        self._names = {x.untyped_storage().data_ptr(): name for name, x in weights.items()}
        self._nodes, self.read = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (node := torch._C._current_autograd_node()) is not None:
            self._nodes.add(node)
            places = (x.untyped_storage().data_ptr() for x in args if torch.is_tensor(x))
            self.read.update(self._names[place] for place in places if place in self._names)
        return func(*args, **kwargs or {})

    def count(self, word):
        return sum(n for name, n in Counter(x.name() for x in self._nodes).items() if word in name)


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize(
    ("reverse", "inside", "norms", "read"),
    [
        ("head", 0, 1, ""),
        ("sublayer", BLOCKS, 1, "down_proj o_proj"),
        ("all", BLOCKS, 2 * BLOCKS, "down_proj gate_proj k_proj o_proj q_proj up_proj v_proj"),
    ],
)
def test_which_backward_operators_run_in_a_step(reverse, inside, norms, read, lora):
    model = adapted(decoder("llama", BLOCKS)) if lora else decoder("llama", BLOCKS)
    weights = {key: x for key, x in model.named_parameters() if ".layers." in key and x.ndim == 2}
    with Operators({key: x for key, x in weights.items() if "lora" not in key}) as seen:
        reports = train(model, "llama", 3, reverse=reverse)
    assert all(report.accepted for report in reports)
    assert seen.count("Silu") == seen.count("Attention") == 3 * inside
    assert seen.count("Rsqrt") == 3 * norms  # the final norm is the head's
    assert {x for key in seen.read for x in key.split(".") if "_proj" in x} == set(read.split())


def test_head_runs_no_norm_of_a_post_norm_block_backward():
    with Operators({}) as seen:
        train(
            with_lora(language_model("bert"), target_modules=["dense"]), "bert", 3, reverse="head"
        )
    assert seen.count("Tanh") == 3  # the pooler's
    assert seen.count("LayerNorm") == seen.count("Gelu") == 0


def test_head_never_runs_a_kernel_on_the_identity(monkeypatch):
    monkeypatch.delattr("torch_subucb._hooks.linear.Linear._read")
    reports = train(adapted(served(decoder("llama"))), "llama", 4, reverse="head")
    assert all(report.accepted for report in reports)


def test_head_trains_the_writers_and_names_the_others():
    model = adapted(decoder("llama"))
    found = SubspaceUCB(model.parameters(), reverse="head").describe(
        lambda: model(**token_batch("llama")).loss
    )
    assert found.summary.startswith("Training o_proj and down_proj in blocks 0-1")
    assert set(found.untrained.values()) == {'reverse="head" trains only the writers'}


def test_where_no_writer_trains_head_gives_each_layer_a_bandit():
    model = with_lora(decoder("llama"), target_modules=["q_proj", "v_proj"])
    before, start = copy.deepcopy(trainable(model)), model(**token_batch("llama", 99)).loss
    train(model, "llama", 20, reverse="head")
    assert not any(map(torch.equal, before, trainable(model)))
    assert model(**token_batch("llama", 99)).loss < 0.9 * start


def test_on_the_writers_head_takes_the_steps_of_the_default():
    def weights(reverse):
        torch.manual_seed(0)
        model = with_lora(decoder("llama"), target_modules=["o_proj", "down_proj"]).double()
        train(model, "llama", 6, reverse=reverse)
        return flat(model)

    torch.testing.assert_close(weights("head"), weights("sublayer"))


def assert_true_gradient(model, twin, loss, tolerance=1e-4, **options):
    with observed(lambda: loss(model), trainable(model), reverse="all", **options) as seen:
        found, members = flat(adapter_gradients(seen, _exact)), sorted(seen.structure.members)
    true = flat(torch.autograd.grad(loss(twin), [trainable(twin)[index] for index in members]))
    assert (found - true).norm() < tolerance * true.norm()


def stock(model, seed=0):
    return model(**token_batch("llama", seed)).loss


@pytest.mark.parametrize("kind", SHAPES)
def test_all_gives_the_true_gradient(kind):
    model = adapted(decoder(kind, 6), init_lora_weights=False)
    assert_true_gradient(model, model, stock)


@pytest.mark.parametrize(
    ("convert", "tolerance"), [(served, 1e-4), (lambda x: quantize(x, 8), 0.15)]
)
def test_all_gives_it_through_kernels_that_have_no_backward(convert, tolerance):
    def build(change):
        torch.manual_seed(0)
        model = change(decoder("llama"))
        torch.manual_seed(1)
        return adapted(model, init_lora_weights=False)

    assert_true_gradient(build(convert), build(lambda model: model), stock, tolerance)


def test_all_gives_it_for_micro_batches_that_exceed_the_budget():
    model = adapted(decoder("llama"), init_lora_weights=False)
    assert_true_gradient(
        model, model, lambda m: sum(stock(m, n) / (n + 1) for n in range(3)), memory=1
    )


def test_all_gives_it_for_a_loss_that_reads_hidden_states():
    def loss(model):
        output = model(**token_batch("llama"), output_hidden_states=True)
        return output.loss + output.hidden_states[1].square().mean()

    model = adapted(decoder("llama"), init_lora_weights=False)
    assert_true_gradient(model, model, loss)


def test_all_gives_it_for_an_encoder_and_a_decoder():
    model = with_lora(language_model("t5"), target_modules="all-linear", init_lora_weights=False)
    assert_true_gradient(model, model, stock)


def test_a_bad_choice_is_refused_and_a_resumed_run_keeps_its_own():
    model = adapted(decoder("llama"))
    for options in ({"reverse": "some"}, {"reverse": "all", "rule": "algorithm-3"}):
        with pytest.raises(ValueError, match="reverse"):
            SubspaceUCB(model.parameters(), **options)
    resumed = SubspaceUCB(model.parameters())
    resumed.load_state_dict(SubspaceUCB(model.parameters(), reverse="all").state_dict())
    resumed.step(lambda: stock(model))
    assert not resumed.last_step.explored


def test_the_reference_step_is_the_real_one(monkeypatch):
    for name, value in {"most_scale": 1.0, "least_bend": 1e9, "movement": 1e9}.items():
        monkeypatch.setitem(
            vars(STEP), name, value
        )  # so that the line search does not tune the rate
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/reference_step.py"))
    model = adapted(decoder("llama", BLOCKS)).double()
    twin, start = copy.deepcopy(model), flat(model)
    optimizer = SubspaceUCB(model.parameters(), directions=2, seed=5)
    reference = example["ReferenceStep"](list(twin.get_decoder().layers), seed=5)
    for ids in torch.randint(3, 12, (8, 4, 7)):
        optimizer.step(lambda: model(ids, labels=ids).loss)  # noqa: B023
        reference.step(lambda: twin(ids, labels=ids).loss)  # noqa: B023
    assert (flat(twin) - flat(model)).norm() < 1e-4 * (flat(model) - start).norm()
