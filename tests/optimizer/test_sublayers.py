"""One rule for every layer: what is differentiated, what is guessed, and what is held."""

from contextlib import nullcontext

import peft
import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from torch import nn

from tests.helpers import flat, language_model, token_batch, trainable, with_lora
from tests.optimizer.test_minibatch import BackwardProducts, train
from torch_subucb import SubspaceUCB, add_lora, linear_targets, quantize
from torch_subucb._constants import STEP
from torch_subucb._optimizer.plan import Plan
from torch_subucb._optimizer.rules.minibatch.budget import affordable, held_bytes
from torch_subucb._oracle.kernels.held import HeldWeight
from torch_subucb._oracle.passes.observation import Observation
from torch_subucb._oracle.passes.records import Probe
from torch_subucb._oracle.replay.replay import Replay
from torch_subucb._oracle.structure import Layer, Structure, Sublayer
from torch_subucb._structure.survey import survey_closure

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:fan_in_fan_out")
SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 4}
TOKENS = {"vocab_size": 50, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
GROUPED = {"num_key_value_heads": 2, "head_dim": 8}
SHAPES = {
    "llama": GROUPED,
    "qwen3": GROUPED,
    "gemma3_text": GROUPED,
    "phi3": {"num_key_value_heads": 2},
    "gpt2": {},
    "gpt_neox": {},
    "falcon": {"multi_query": True},
    "opt": {"ffn_dim": 48},
    "bert": {"is_decoder": True},
}


def decoder(kind, blocks=2, attention="sdpa"):
    settings = {**SIZES, **TOKENS, **SHAPES[kind], "initializer_range": 0.2}
    config = hf.AutoConfig.for_model(kind, num_hidden_layers=blocks, **settings)
    return hf.AutoModelForCausalLM.from_config(config, attn_implementation=attention).eval()


def adapted(model, **options):
    lora = peft.LoraConfig(r=2, target_modules=linear_targets(model), **options)
    return add_lora(model, lora).eval()


def gradients_from_true_arms(model, closure, free_bytes):
    """Ours, where each sublayer's arms are backprop's at its write, and then backprop's own."""
    params = dict(enumerate(trainable(model)))
    replay = Replay(closure, params)
    structure = survey_closure(replay, differentiable=True)[1].structure
    writes, hooks = {}, []
    for number, sublayer in enumerate(structure.sublayers):
        # Gemma norms a write before it joins the stream.
        name = sublayer.writer if isinstance(sublayer.writer, str) else None
        if name and "Gemma" in type(model.get_base_model()).__name__:
            name = name.replace("self_attn.o_proj", "post_attention_layernorm")
            name = name.replace("mlp.down_proj", "post_feedforward_layernorm")
        keep = lambda _, __, y, number=number: writes.__setitem__(number, y) or y.clone()  # noqa: E731
        hooks.append(model.get_submodule(name).register_forward_hook(keep))
    true = torch.autograd.grad(loss := closure(), list(params.values()), retain_graph=True)
    arms = dict(zip(writes, torch.autograd.grad(loss, list(writes.values())), strict=True))
    for hook in hooks:
        hook.remove()
    with torch.no_grad():
        seen = Observation(replay, Probe(structure, free_bytes=free_bytes))
        seen._arms = lambda use, *_: arms[use.number]
        sums = seen.sums(dict.fromkeys(arms), 1.0)
    found = {}
    for layer in structure.layers:
        own = sums[layer.weight]
        found |= {layer.weight: own.totals["up"], layer.down: own.left.T @ own.right[:, :-1]}
    return [found[index] for index in params], list(true), structure


@pytest.mark.parametrize(
    ("attention", "free_bytes"), [("sdpa", 2**30), ("eager", 2**30), ("sdpa", 0)]
)
@pytest.mark.parametrize("kind", SHAPES)
def test_within_a_sublayer_the_gradient_is_exact(kind, attention, free_bytes):
    model = adapted(decoder(kind, attention=attention), init_lora_weights=False).double()
    batch = token_batch("llama")
    found, true, structure = gradients_from_true_arms(
        model, lambda: model(**batch).loss, free_bytes
    )
    assert len(structure.sublayers) == 4
    torch.testing.assert_close(found, true, rtol=1e-4, atol=1e-7)


def test_the_last_write_s_arm_is_c_itself():
    """So the output is read where the stream ends, before the final norm."""
    model = adapted(decoder("llama"))
    optimizer = SubspaceUCB(model.parameters())
    for step in range(3):
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
    *_, last = sorted(optimizer.state["run"]["memory"]["minibatch"]["responses"].items())
    assert last[1]["gain"] == pytest.approx(1)
    assert last[1]["matrix"].abs().max() < 1e-5


def test_responses_that_have_gone_stale_are_learnt_again():
    model = adapted(decoder("llama"))
    optimizer, accepted = SubspaceUCB(model.parameters(), seed=0), []
    for step in range(40):
        if step == 20:
            for response in optimizer.state["run"]["memory"]["minibatch"]["responses"].values():
                response["gain"], response["matrix"] = -response["gain"], -response["matrix"]
        optimizer.step(lambda: model(**token_batch("llama", step, 8)).loss)  # noqa: B023
        accepted.append(optimizer.last_step.accepted)
    assert not accepted[20]
    assert all(accepted[-5:])


def test_a_step_moves_each_layer_s_outputs_by_the_same_share_whatever_alpha_is():
    def shares(**options):
        torch.manual_seed(0)
        model, outputs = adapted(decoder("llama", 1), **options).double(), []
        mlp, batch = model.get_base_model().model.layers[0].mlp, token_batch("llama", 0, 32)
        inputs = {}
        for layer in mlp.gate_proj, mlp.up_proj, mlp.down_proj:
            layer.register_forward_pre_hook(lambda layer, x: inputs.setdefault(layer, x[0]))
        with torch.no_grad():
            model(**batch)
        for layer in inputs:
            layer._forward_pre_hooks.clear()
        for _ in range(2):
            outputs.append(
                [layer(x).detach()[batch["attention_mask"] > 0] for layer, x in inputs.items()]
            )
            SubspaceUCB(model.parameters(), directions=9).step(lambda: model(**batch).loss)
        return [((new - old).norm() / old.norm()).item() for old, new in zip(*outputs, strict=True)]

    usual = shares(lora_alpha=2)
    assert usual == pytest.approx([STEP.rate / STEP.warm_up] * 3, rel=0.4)
    assert shares(lora_alpha=256) == pytest.approx(usual)
    assert 0.5 < shares(lora_alpha=16, use_dora=True)[-1] / usual[-1] < 2


def test_a_loaded_adapter_s_function_changes_by_the_first_step_alone():
    model, batch = adapted(decoder("llama"), init_lora_weights=False).double(), token_batch("llama")
    before, weights = model(**batch).loss, flat(model)
    optimizer = SubspaceUCB(model.parameters(), lr=1e-9)
    optimizer.describe(lambda: model(**batch).loss)
    assert torch.equal(flat(model), weights)
    assert optimizer.step(lambda: model(**batch).loss) == before
    torch.testing.assert_close(flat(model), weights, rtol=0, atol=1e-9)


def test_an_adapter_that_is_written_as_bare_products_trains():
    base, head = torch.randn(8, 8) / 3, nn.Linear(8, 1).requires_grad_(False)
    down, up = nn.Parameter(torch.randn(8, 2)), nn.Parameter(torch.zeros(2, 8))
    optimizer, batches = SubspaceUCB([down, up]), torch.randn(61, 64, 8)

    def loss(x):
        return (head((x @ base + x @ down @ up).tanh()) - 0.3 * x[:, :1]).square().mean()

    start = loss(batches[-1])
    for x in batches[:-1]:
        optimizer.step(lambda: loss(x))  # noqa: B023
    assert optimizer.last_step.rule == "by-example"
    assert loss(batches[-1]) < start / 2


class NoBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, function, *inputs):
        return function(*inputs)

    @staticmethod
    def backward(ctx, gradient):
        raise NotImplementedError("an inference kernel")


class Served(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.in_features, self.out_features = layer.in_features, layer.out_features
        self.matrix = layer.weight.detach().numpy()

    def forward(self, x):
        return NoBackward.apply(lambda x: torch.from_numpy(x.detach().numpy() @ self.matrix.T), x)


def served(model):
    for name, layer in list(model.model.layers.named_modules()):
        if type(layer) is nn.Linear:
            model.model.layers.set_submodule(name, Served(layer))
    return model


@pytest.mark.parametrize("kind", ["llama", "qwen3", "gemma3_text"])
def test_base_layers_only_run_forward(kind):
    def moves(change):
        torch.manual_seed(0)
        model = change(decoder(kind))
        torch.manual_seed(1)
        model = adapted(model)
        before = [param.clone() for param in trainable(model)]
        assert all(report.accepted for report in train(model, kind, 4))
        assert not any(map(torch.equal, before, trainable(model)))
        return flat(trainable(model)) - flat(before)

    assert F.cosine_similarity(moves(served), moves(lambda model: model), dim=0) > 0.99


@pytest.mark.parametrize("change", [served, lambda model: model])
def test_no_gradient_passes_from_one_sublayer_into_another(change):
    """What a sublayer reads, and the stream that it writes to, never have a graph."""
    model, graphs = adapted(change(decoder("llama", blocks=3))), []
    optimizer = SubspaceUCB(model.parameters())
    optimizer.step(lambda: model(**token_batch("llama")).loss)  # the survey reads a whole graph
    for name, module in model.named_modules():
        if name.endswith("layernorm"):
            see = lambda _, x, y: graphs.extend(own.requires_grad for own in (x[0], y))  # noqa: E731
            module.register_forward_hook(see)
    with BackwardProducts() as seen:
        for step in range(1, 9):
            optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
    assert graphs
    assert not any(graphs)
    assert any("Silu" in node for node in seen.nodes)
    assert all(50 in sizes for node, sizes in seen.products if "Mm" in node)  # the head's alone


class Fused(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


OPAQUE = {
    "raises in backward": lambda x: NoBackward.apply(F.silu, x),
    "leaves torch": lambda x: torch.from_numpy(F.silu(x).detach().numpy()),
}


@pytest.mark.parametrize("kind", OPAQUE)
def test_around_an_opaque_activation_each_layer_has_a_bandit_of_its_own(kind):
    model = adapted(decoder("llama"))
    for block in model.base_model.model.model.layers:
        block.mlp.act_fn = Fused(OPAQUE[kind])
    before, start = [x.clone() for x in trainable(model)], model(**token_batch("llama", 99)).loss
    with (
        pytest.warns(RuntimeWarning, match="central difference")
        if "leaves" in kind
        else nullcontext()
    ):
        train(model, "llama", 12)
    assert not any(map(torch.equal, before, trainable(model)))
    assert model(**token_batch("llama", 99)).loss < 0.9 * start


def test_a_whole_fused_sublayer_s_writer_trains():
    class Block(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = nn.Parameter(torch.randn(8, 8), requires_grad=False)
            self.writer = nn.Linear(8, 8)

        def forward(self, x):
            return x + self.writer(NoBackward.apply(lambda x, w: (x @ w).tanh(), x, self.inner))

    model = nn.Sequential(Block(), Block(), nn.Linear(8, 2).requires_grad_(False))
    optimizer, before = SubspaceUCB(model.parameters()), [x.clone() for x in trainable(model)]
    for x in torch.randn(6, 16, 8):
        optimizer.step(lambda: (model(x) - x[:, :2].sin()).square().mean())  # noqa: B023
    assert not any(map(torch.equal, before, trainable(model)))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_changes_nothing(reentrant):
    def weights(checkpoints):
        torch.manual_seed(0)
        model = adapted(decoder("llama")).train()
        model.config.use_cache = False
        if checkpoints:
            model.gradient_checkpointing_enable({"use_reentrant": reentrant})
        train(model, "llama", 12)
        return flat(model)

    torch.testing.assert_close(weights(True), weights(False), rtol=0, atol=1e-4)


@pytest.mark.parametrize("memory", [21_000, 150_000])
def test_activations_beyond_the_budget_are_made_again_and_the_step_is_the_same(memory):
    def run(**options):
        torch.manual_seed(0)
        model = adapted(decoder("llama")).double()
        return train(model, "llama", 24, **options)[-8:], flat(model)

    usual, expected = run()
    with pytest.warns(RuntimeWarning, match="`memory` budget") as warned:
        slow, found = run(memory=memory + 1000)
    assert len(warned) == 1
    assert {x.detour for x in usual} == {None}
    assert min(x.calls for x in slow) == min(x.calls for x in usual) + 1
    torch.testing.assert_close(found, expected)


def described(model, **options):
    optimizer = SubspaceUCB(model.parameters(), **options)
    return optimizer.describe(lambda: model(**token_batch("llama")).loss)


@pytest.mark.parametrize(("memory", "tensors"), [(None, 56), (22_000, 28), (1, 6)])
def test_the_budget_decides_which_layers_train_and_quantising_does_not(memory, tensors):
    plain, packed = (
        described(adapted(x(decoder("llama", 6))), memory=memory) for x in (lambda x: x, quantize)
    )
    assert plain.trained == packed.trained
    assert len(plain.trained) == tensors


def test_four_blocks_of_a_7b_shape_fit_in_a_gibibyte():
    def sublayer(key, inputs):
        return Sublayer(
            key, key, [Layer(key, None, inputs, 4096, down=key)], 4096, inputs, width=4096
        )

    sublayers = [sublayer(key, (4096, 11008)[key % 2]) for key in range(26)]
    plan = Plan(
        [], [], [], {}, True, 0, structure=Structure(sublayers=sublayers), weights=7 * 10**9
    )
    assert len(affordable(plan, dict.fromkeys(range(26), 1.0), None).sublayers) >= 8


@pytest.mark.parametrize("writer_trains", [False, True])
def test_a_frozen_writer_counts_behind_whole_weights_too(writer_trains):
    model = decoder("llama", 1).requires_grad_(False)
    mlp = model.model.layers[0].mlp
    mlp.up_proj.requires_grad_()
    mlp.down_proj.requires_grad_(writer_trains)
    replay = Replay(lambda: model(**token_batch("llama")).loss, dict(enumerate(trainable(model))))
    (sublayer,) = survey_closure(replay, differentiable=True)[1].structure.sublayers
    response, factors = 4 * 32 * 32, 4 * 32 * (32 + 48)
    assert held_bytes(sublayer) == response + factors + (factors if writer_trains else 32 * 48)


@pytest.mark.parametrize(("convert", "copies"), [(served, 4), (quantize, 0)])
def test_what_is_held_for_kernels_keeps_to_the_budget(convert, copies):
    model = adapted(convert(decoder("llama", 6)))
    optimizer = SubspaceUCB(model.parameters(), memory=22_000)
    with pytest.warns(RuntimeWarning, match="The sublayers' activations"):
        for step in range(6):
            optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
    state = optimizer.state["run"]["memory"]["minibatch"]
    held = [x["levels"] for x in state["writers"].values()]
    held += [x["matrix"] for x in state["responses"].values()]
    assert len(held) == 4 + copies
    assert sum(x.nbytes for x in held) <= 22_000


@pytest.mark.parametrize("transposed", [False, True])
def test_a_held_weight_carries_arms_as_the_weight_does(transposed):
    weight, arms = torch.randn(12, 20) * torch.rand(20), torch.randn(5, 12)
    held = HeldWeight.of(weight.T if transposed else weight, transposed=transposed)
    assert (held.carry(arms) - arms @ weight).norm() < 0.01 * (arms @ weight).norm()


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("targets", [["v_proj"], None])
def test_the_rows_of_new_tokens_train(tied, targets):
    model = language_model("llama", tie_word_embeddings=tied, initializer_range=0.2)
    model = with_lora(model, target_modules=["v_proj"], trainable_token_indices=[4, 5, 6, 7])
    rows = next(x for name, x in model.named_parameters() if "trainable_tokens" in name)
    for param in trainable(model) if targets is None else ():
        param.requires_grad = param is rows
    before, start = rows.clone(), model(**token_batch("llama", 99, 32)).loss
    train(model, "llama", 20)
    assert (rows != before).any(1).all()
    assert model(**token_batch("llama", 99, 32)).loss < start - 0.1
