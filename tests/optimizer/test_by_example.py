"""The by-example rule: what it may differentiate, what it measures and what it trains."""

import copy
import re
import weakref

import pytest
import torch
import transformers as hf
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import flat, language_model, observed, token_batch, trainable, with_lora
from torch_subucb import SubspaceUCB
from torch_subucb._forward_mode.pushes import follow
from torch_subucb._hooks.residual_path import carry_forward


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
    closure, writes = lambda: model(**batch).loss, []
    with observed(closure, trainable(model)) as seen:
        write = seen.writes[0]
        push = torch.randn(write.match.groups, 16).double()
        tangent = follow(seen, {write: push}, [], torch.float64)[1][write.reading]
    write.sublayer.writer.register_forward_hook(lambda _, __, y: writes.append(y))
    (gradient,) = torch.autograd.grad(closure(), writes)
    expected = (gradient * write.match.push(push)).sum().item()
    assert (write.reading.c * tangent).sum() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["llama", "gpt2", "bert", "opt"])
def test_one_direction_gives_true_samples_for_every_sublayer_of_the_stream(name):
    model, batch = build(name).double(), token_batch(name)
    for key, param in model.named_parameters():  # attention then leaves each token's tangent alone
        if re.search(r"(o_proj|out_proj|attn\.c_proj|attention\.output\.dense)\.weight", key):
            param.data.zero_()
    with observed(lambda: model(**batch).loss, trainable(model)) as seen:
        assert all(write.sublayer.joint for write in seen.writes)
        _, first, second, last = seen.writes
        push = torch.randn(first.match.groups, 16).double()
        pushes, tangents = follow(seen, {first: push}, seen.writes[1:], torch.float64)
    torch.testing.assert_close(pushes[first], push)
    torch.testing.assert_close(pushes[last], tangents[last.reading])
    # Attention adds nothing, so the push reaches the next write along the residual path alone.
    norms = first.reading.norms
    along_path = [carry_forward(norms[x.norms_before :], pushes[x]) for x in (first, second)]
    torch.testing.assert_close(*along_path)
    assert bool(norms) == (name == "bert")


def test_c_is_carried_back_along_the_residual_path_as_backprop_would_carry_it():
    model, batch, writes = build("bert").double(), token_batch("bert"), []
    for name, param in model.named_parameters():
        param.data += torch.randn_like(param) * ("LayerNorm" in name)
    closure = lambda: model(**batch).loss  # noqa: E731
    with observed(closure, trainable(model)) as seen:
        carried = [write.reading.carried[write.norms_before] for write in seen.writes]

    def cut(module, args, output):
        writes.append(output.detach().requires_grad_())
        return writes[-1]

    for write in seen.writes:
        write.sublayer.writer.register_forward_hook(cut)
    torch.testing.assert_close(carried, [x[:, 0] for x in torch.autograd.grad(closure(), writes)])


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
    responses = optimizer.state["run"]["memory"]["by_example"]["responses"].values()
    assert min(response["samples"] for response in responses) > tokens.numel()


def test_cross_attention_is_sampled_by_the_decoder_s_tokens():
    sizes = {"d_model": 32, "d_ff": 32, "d_kv": 8, "num_heads": 2, "num_layers": 4}
    config = hf.T5Config(vocab_size=16, decoder_start_token_id=0, **sizes)
    model = with_lora(hf.T5ForConditionalGeneration(config), target_modules=["v"])
    optimizer = SubspaceUCB(model.parameters())
    prompt, reply = torch.randint(3, 16, (1, 3)), torch.randint(3, 16, (1, 9))
    optimizer.step(lambda: model(input_ids=prompt, labels=reply).loss)
    responses = optimizer.state["run"]["memory"]["by_example"]["responses"]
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
