"""The minibatch rule: what it may differentiate, what it measures and what it trains."""

import weakref

import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import flat, language_model, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB
from torch_subucb._constants import StepConstants
from torch_subucb._directions.batch import Directions
from torch_subucb._directions.noise import KeyedNoise
from torch_subucb._optimizer.rules.minibatch import probing
from torch_subucb._oracle.passes.observation import Observation
from torch_subucb._oracle.passes.records import Probe
from torch_subucb._oracle.replay.replay import Replay
from torch_subucb._structure.survey import survey_closure


def build(name, lora=False, **changes):
    torch.manual_seed(0)
    model = language_model(name, initializer_range=0.2, **changes)
    return with_lora(model, modules_to_save=["classifier"]) if lora else model


def train(model, name, steps, scale=1.0, **options):
    optimizer, reports = SubspaceUCB(model.parameters(), seed=0, **options), []
    for step in range(steps):
        batch = token_batch(name, step, 8)
        optimizer.step(lambda: scale * model(**batch).loss)  # noqa: B023
        reports.append(optimizer.last_step)
    return reports


class BackwardProducts(TorchDispatchMode):
    """The sizes in every matrix product that autograd runs backward."""

    def __init__(self):
        super().__init__()
        self.nodes, self.sizes = set(), []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (node := torch._C._current_autograd_node()) is not None:
            self.nodes.add(node.name())
            if "mm" in func.__name__:
                self.sizes.append({size for x in args if torch.is_tensor(x) for size in x.shape})
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize(("name", "outputs"), [("llama", 50), ("bert", 2)])
def test_nothing_runs_backward_through_a_hidden_layer(name, outputs, lora):
    with BackwardProducts() as seen:
        train(build(name, lora), name, 8)
    assert seen.sizes
    assert all(outputs in sizes for sizes in seen.sizes)  # only the output layer has that size
    hidden = ("Attention", "Silu", "Gelu", "Tanh", "Norm", "Rsqrt", "Embedding")
    assert not [node for node in seen.nodes if any(part in node for part in hidden)]


def test_no_activations_are_kept_for_a_backward_pass():
    model, outputs, alive = build("llama", num_hidden_layers=4), [], []
    for layer in model.model.layers:
        layer.mlp.act_fn.register_forward_hook(
            lambda _, __, y: outputs.append(weakref.ref(torch.func.debug_unwrap(y)))
        )
    model.lm_head.register_forward_hook(lambda *_: alive.extend(r() is not None for r in outputs))
    train(model, "llama", 4)
    assert len(outputs) >= 4 * 8
    assert not any(alive)


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("name", ["llama", "bert", "gpt2"])
def test_a_slope_read_at_the_output_is_the_loss_s(name, attention):
    model, batch = build(name, attn_implementation=attention).double(), token_batch(name)
    params, closure = dict(enumerate(trainable(model))), lambda: model(**batch).loss
    replay = Replay(closure, params)
    structure = survey_closure(replay, differentiable=True)[1].structure
    hidden = {layer.weight: params[layer.weight] for layer in structure.hidden}
    row = torch.randn(1, len(flat(hidden.values()))).double()
    probe = Probe(structure, [0, 1], KeyedNoise(0, 64), Directions.from_matrix(row, hidden))
    expected = row[0] @ flat(torch.autograd.grad(closure(), list(hidden.values())))
    with torch.no_grad():
        assert Observation(replay, probe).reading.slopes[-1] == pytest.approx(
            expected.item(), rel=1e-5
        )


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_the_last_value_layer_learns_its_true_gradient(attention):
    """With nothing but a linear map after attention, the bandit's estimate can be exact."""
    value, mix, head = nn.Linear(6, 8, bias=False), nn.Linear(8, 8), nn.Linear(8, 3)
    x, y = torch.randn(64, 5, 6), torch.randint(3, (64 * 5,))
    scores = torch.randn(64, 2, 5, 4)

    def closure():
        v = value(x).view(64, 5, 2, 4).transpose(1, 2)
        if attention == "sdpa":
            mixed = F.scaled_dot_product_attention(scores, scores, v)
        else:
            mixed = (scores @ scores.mT / 2).softmax(-1) @ v
        return F.cross_entropy(head(mix(mixed.transpose(1, 2).flatten(2))).flatten(0, 1), y)

    replay = Replay(closure, {0: value.weight})
    structure = survey_closure(replay, differentiable=True)[1].structure
    with torch.no_grad():
        seen = Observation(replay, Probe(structure, [], KeyedNoise(0, 8), room=2**20))
        sums = seen.sums({0: lambda c: c @ mix.weight}, [], 1.0)[0]
    expected = torch.autograd.grad(closure(), value.weight)[0]
    torch.testing.assert_close(sums.left.T @ sums.right[:, :-1], expected)


def test_the_head_and_both_factors_of_lora_train_at_every_step():
    model = build("bert", lora=True)
    wanted = [
        param
        for name, param in model.named_parameters()
        if param.requires_grad and ("value.lora" in name or "modules_to_save" in name)
    ]
    optimizer = SubspaceUCB(model.parameters())
    for step in range(6):
        before, batch = [param.clone() for param in wanted], token_batch("bert", step, 8)
        optimizer.step(lambda: model(**batch).loss)  # noqa: B023
        assert step < 2 or not any(map(torch.equal, before, wanted))  # B begins at zero


def test_a_third_pass_for_the_inputs_gives_the_same_step_and_says_so(monkeypatch):
    kept, fetched = build("llama"), build("llama")
    usual = train(kept, "llama", 4)
    own = probing.Probe
    monkeypatch.setattr(probing, "Probe", lambda *args, **rest: own(*args, **rest | {"room": 0}))
    with pytest.warns(RuntimeWarning, match="third pass") as warned:
        slow = train(fetched, "llama", 4)
    assert len(warned) == 1
    assert (usual[-1].detour, slow[-1].detour) == (None, "inputs")
    assert slow[-1].calls == usual[-1].calls + 1
    torch.testing.assert_close(flat(kept), flat(fetched), rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The inputs")
@pytest.mark.parametrize(("lora", "detour"), [(False, None), (True, "inputs")])
def test_inputs_may_take_the_room_that_a_step_on_whole_weights_will(monkeypatch, lora, detour):
    monkeypatch.setattr(probing, "STEP", StepConstants(least_room=1, inputs_share=0))
    directions = iter([[0], [0], []])
    monkeypatch.setattr(probing, "afford_directions", lambda *_: (next(directions), 0.0))
    reports = train(build("llama", lora=lora), "llama", 3)
    assert [report.detour for report in reports] == ["inputs", "inputs", detour]


@pytest.mark.parametrize("ucb", [True, False])
@pytest.mark.parametrize("directions", [2, 7])
def test_an_explicit_number_of_directions_holds(directions, ucb):
    reports = train(build("llama"), "llama", 6, directions=directions, ucb=ucb)
    assert {len(report.slopes) for report in reports} == {directions}


def test_directions_fall_as_the_bandit_learns():
    counts = [len(report.slopes) for report in train(build("llama", lora=True), "llama", 30)]
    assert counts[0] == 5
    assert sum(counts[-10:]) < 30


def test_cross_attention_is_sampled_by_the_decoder_s_tokens_from_the_first_step():
    sizes = {"d_model": 32, "d_ff": 32, "d_kv": 8, "num_heads": 2, "num_layers": 2}
    config = hf.T5Config(vocab_size=16, decoder_start_token_id=0, **sizes)
    model = with_lora(hf.T5ForConditionalGeneration(config), target_modules=["v"])
    optimizer = SubspaceUCB(model.parameters())
    prompt, reply = torch.randint(3, 16, (1, 3)), torch.randint(3, 16, (1, 9))
    optimizer.step(lambda: model(input_ids=prompt, labels=reply).loss)
    responses = optimizer.state["run"]["memory"]["minibatch"]["responses"]
    assert sum(response["samples"] for response in responses.values()) == 4 * 9


@pytest.mark.parametrize(("targets", "scale"), [(["v_proj"], 0.1), (["v_proj", "o_proj"], 0.5)])
def test_a_text_s_values_alone_start_slowly(targets, scale):
    model, batch = with_lora(build("llama"), target_modules=targets), token_batch("llama", length=9)
    optimizer = SubspaceUCB(model.parameters())
    optimizer.step(lambda: model(**batch).loss)
    assert optimizer.state["run"]["memory"]["minibatch"]["hidden"]["step_scale"] == scale


def test_the_bandit_beats_gaussian_directions():
    def after(ucb):
        model = build("llama", lora=True, hidden_size=64)
        train(model, "llama", 12, ucb=ucb)
        return model(**token_batch("llama", 99, 64)).loss

    assert after(ucb=True) < after(ucb=False)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_loss_s_scale_changes_nothing(scale):
    plain, scaled = build("bert").double(), build("bert").double()
    train(plain, "bert", 6)
    train(scaled, "bert", 6, scale)
    torch.testing.assert_close(flat(plain), flat(scaled), rtol=0, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_head_that_is_tied_to_the_embedding_may_move_the_output(dtype):
    reports = train(build("llama", vocab_size=4200).to(dtype), "llama", 12)
    assert all(report.accepted for report in reports)
    assert reports[-1].loss < 0.9 * reports[0].loss


@pytest.mark.parametrize(
    ("answer", "kinds"), [(1, {"v_proj"}), (6, {"v_proj", "o_proj", "down_proj"})]
)
def test_a_short_answer_trains_the_values_and_a_text_the_other_layers_too(answer, kinds):
    model = build("llama")
    optimizer = SubspaceUCB(model.parameters())
    for _ in range(6):
        before = {name: x.clone() for name, x in model.model.layers.named_parameters()}
        ids = torch.randint(3, 12, (8, 7))
        labels = ids.masked_fill(torch.arange(7) < 7 - answer, -100)
        optimizer.step(lambda: model(input_ids=ids, labels=labels).loss)  # noqa: B023
    after = model.model.layers.named_parameters()
    assert {name.split(".")[-2] for name, x in after if not x.equal(before[name])} == kinds
