"""The minibatch rule: what it may differentiate, what it measures and what it trains."""

import copy
import weakref

import pytest
import torch
import transformers as hf
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import flat, language_model, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB
from torch_subucb._directions.noise import KeyedNoise
from torch_subucb._oracle.passes.observation import Observation
from torch_subucb._oracle.passes.records import Probe, Pushes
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
        self.nodes, self.products = set(), []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (node := torch._C._current_autograd_node()) is not None:
            self.nodes.add(node.name())
            if "mm" in func.__name__:
                sizes = {size for x in args if torch.is_tensor(x) for size in x.shape}
                self.products.append((node.name(), sizes))
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.parametrize("name", ["llama", "bert"])
def test_autograd_never_calls_the_backward_of_a_block_s_linear_layer(name, lora):
    with BackwardProducts() as seen:
        train(build(name, lora), name, 8)
    assert seen.products
    # The head has 50 outputs, or reads one row of each of the 8 examples.
    assert all({50, 8} & sizes for node, sizes in seen.products if "mm" in node.lower())
    assert not [node for node in seen.nodes if "Embedding" in node]


def test_early_blocks_keep_no_activations():
    model, outputs, alive = build("llama", num_hidden_layers=6), [], []
    for layer in model.model.layers[:2]:
        layer.mlp.act_fn.register_forward_hook(
            lambda _, __, y: outputs.append(weakref.ref(torch.func.debug_unwrap(y)))
        )
    model.lm_head.register_forward_hook(lambda *_: alive.extend(r() is not None for r in outputs))
    train(model, "llama", 4)
    assert len(outputs) >= 2 * 4
    assert not any(alive)


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("name", ["llama", "bert", "gpt2"])
def test_a_slope_read_at_the_output_is_the_loss_s(name, attention):
    model, batch = build(name, attn_implementation=attention).double(), token_batch(name)
    params, closure = dict(enumerate(trainable(model))), lambda: model(**batch).loss
    replay, noise = Replay(closure, params), KeyedNoise(0, 64)
    structure = survey_closure(replay, differentiable=True)[1].structure
    with torch.no_grad():
        seen = Observation(replay, Probe(structure))
        explored = seen.explore(Pushes([[0]], noise))
    scored = torch.zeros(batch["input_ids"].numel()).index_fill(0, seen._scored(seen.uses[0]), 1)
    push, writes = noise.draw(0, seen.uses[0].keys, 16, params[0]), []
    push = push * scored.view(*push.shape[:2], 1)
    writer = model.get_submodule(structure.sublayers[0].writer)
    writer.register_forward_hook(lambda _, __, y: writes.append(y))
    (gradient,) = torch.autograd.grad(closure(), writes)
    assert explored.slopes[0] == pytest.approx((gradient * push).sum().item(), rel=1e-5)


@pytest.mark.parametrize("name", ["llama", "gpt2", "bert", "opt"])
def test_one_direction_gives_true_samples_for_every_sublayer_of_the_stream(name):
    model, batch = build(name).double(), token_batch(name)
    for module in model.modules():  # attention then leaves each token's tangent to itself
        if type(module).__name__.endswith(("SelfAttention", "GPT2Attention")) or hasattr(
            module, "q_proj"
        ):
            module.register_forward_hook(lambda _, __, y: (0 * y[0], *y[1:]))
    params, closure = dict(enumerate(trainable(model))), lambda: model(**batch).loss
    replay = Replay(closure, params)
    structure = survey_closure(replay, differentiable=True)[1].structure
    assert len({x.stream for x in structure.sublayers}) == 1
    with torch.no_grad():
        seen = Observation(replay, Probe(structure))
        samples = seen.explore(Pushes([[1, 2, 3]], KeyedNoise(0, 64))).samples
    (first,), (second,), (last,) = samples.values()
    torch.testing.assert_close(last.pushes, last.tangents)
    # Attention adds nothing, so the push reaches the next write along the residual path alone.
    along_path = [x.pushes if x.carried is None else x.carried for x in (first, second)]
    torch.testing.assert_close(*along_path)
    assert (first.carried is not None) == (name == "bert")


def test_c_is_carried_back_along_the_residual_path_as_backprop_would_carry_it():
    model, batch, writes = build("bert").double(), token_batch("bert"), []
    for name, param in model.named_parameters():
        param.data += torch.randn_like(param) * ("LayerNorm" in name)
    params, closure = dict(enumerate(trainable(model))), lambda: model(**batch).loss
    replay = Replay(closure, params)
    structure = survey_closure(replay, differentiable=True)[1].structure
    with torch.no_grad():
        seen = Observation(replay, Probe(structure))

    def cut(module, args, output):
        writes.append(output.detach().requires_grad_())
        return writes[-1]

    for sublayer in structure.sublayers:
        model.get_submodule(sublayer.writer).register_forward_hook(cut)
    for use, true in zip(seen.uses, torch.autograd.grad(closure(), writes), strict=True):
        torch.testing.assert_close(seen._carried_back(use, use.readouts[0]), true[:, 0])


def test_the_head_and_both_factors_of_lora_train_at_every_step():
    model = build("bert", lora=True)
    wanted = [
        param
        for name, param in model.named_parameters()
        if param.requires_grad and ("lora_" in name or "modules_to_save" in name)
    ]
    optimizer = SubspaceUCB(model.parameters())
    for step in range(6):
        before, batch = [param.clone() for param in wanted], token_batch("bert", step, 8)
        optimizer.step(lambda: model(**batch).loss)  # noqa: B023
        assert step < 2 or not any(map(torch.equal, before, wanted))  # B begins at zero


@pytest.mark.parametrize("ucb", [True, False])
@pytest.mark.parametrize("directions", [2, 7])
def test_an_explicit_number_of_directions_holds(directions, ucb):
    reports = train(build("llama"), "llama", 6, directions=directions, ucb=ucb)
    assert {len(report.slopes) for report in reports} == {directions}


def test_directions_fall_as_the_bandit_learns():
    counts = [len(report.slopes) for report in train(build("llama", lora=True), "llama", 30)]
    assert counts[0] > 1
    assert counts[-10:].count(1) >= 7


def test_a_first_batch_of_single_tokens_does_not_decide_how_later_ones_are_sampled():
    model = build("llama", lora=True)
    optimizer, tokens = SubspaceUCB(model.parameters()), token_batch("llama", 0, 8)["input_ids"]
    for ids in (tokens[:, :1], tokens, tokens.flip(0)):
        optimizer.step(lambda: model(input_ids=ids).logits.square().mean())  # noqa: B023
    responses = optimizer.state["run"]["memory"]["minibatch"]["responses"].values()
    assert min(response["samples"] for response in responses) > tokens.numel()


def test_cross_attention_is_sampled_by_the_decoder_s_tokens():
    sizes = {"d_model": 32, "d_ff": 32, "d_kv": 8, "num_heads": 2, "num_layers": 4}
    config = hf.T5Config(vocab_size=16, decoder_start_token_id=0, **sizes)
    model = with_lora(hf.T5ForConditionalGeneration(config), target_modules=["v"])
    optimizer = SubspaceUCB(model.parameters())
    prompt, reply = torch.randint(3, 16, (1, 3)), torch.randint(3, 16, (1, 9))
    optimizer.step(lambda: model(input_ids=prompt, labels=reply).loss)
    responses = optimizer.state["run"]["memory"]["minibatch"]["responses"]
    assert {response["samples"] for response in responses.values()} == {4 * 9}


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


@pytest.mark.parametrize("answer", [1, 6])
def test_every_linear_layer_trains_however_short_the_answer(answer):
    model = build("llama")
    optimizer, start = SubspaceUCB(model.parameters()), copy.deepcopy(model.model.layers)
    for _ in range(6):
        ids = torch.randint(3, 12, (8, 7))
        labels = ids.masked_fill(torch.arange(7) < 7 - answer, -100)
        optimizer.step(lambda: model(input_ids=ids, labels=labels).loss)  # noqa: B023
    for old, new in zip(start.parameters(), model.model.layers.parameters(), strict=True):
        assert old.equal(new) == (old.ndim == 1)
