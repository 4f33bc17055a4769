"""One rule for every layer: what is differentiated, what is guessed, and what is held."""

from functools import partial

import peft
import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.helpers import flat, language_model, observed, token_batch, trainable, with_lora
from tests.optimizer.test_by_example import BackwardProducts, train
from torch_subucb import SubspaceUCB, add_lora, linear_targets, quantize
from torch_subucb._constants import STEP
from torch_subucb._directions.sums import named_sums
from torch_subucb._hooks.hooks import Hooks
from torch_subucb._hooks.linear import Linear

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


def adapter_gradients(seen, guess):
    """The gradients of the adapters' factors, in the order of the parameters."""
    sums, params, found = seen.sums(guess), seen.replay.params, {}
    for layer in seen.structure.layers:
        factors = params[layer.down_weight][None], params[layer.weight][None]
        own = named_sums(sums.adapters[layer.weight][None], *factors)
        found |= {layer.weight: own["up"][0], layer.down_weight: own["down"][0]}
    return [found[index] for index in sorted(found)]


def gradients_from_true_arms(model, closure, **options):
    """Ours, where the estimate at each write is backprop's gradient, and then backprop's own."""
    with observed(closure, trainable(model), **options) as seen:
        writes = {}

        def keep(write, y):
            writes[write] = y
            return y.clone()

        with torch.enable_grad(), Hooks() as hooks:
            for write in seen.writes:
                write.sublayer.at_write(hooks, partial(keep, write))
            params = [seen.replay.params[index] for index in sorted(seen.structure.members)]
            true = torch.autograd.grad(closure(), [*writes.values(), *params])
        arms = dict(zip(writes, true, strict=False))
        return adapter_gradients(seen, arms.get), list(true[len(arms) :]), seen.structure


@pytest.mark.parametrize(
    ("attention", "options"),
    [("sdpa", {}), ("eager", {}), ("sdpa", {"memory": 9000}), ("sdpa", {"reverse": "head"})],
    ids=str,
)
@pytest.mark.parametrize("kind", SHAPES)
def test_within_a_sublayer_the_gradient_is_exact(kind, attention, options):
    model = adapted(decoder(kind, attention=attention), init_lora_weights=False).double()
    batch = token_batch("llama")
    found, true, structure = gradients_from_true_arms(model, lambda: model(**batch).loss, **options)
    if "reverse" not in options:
        assert len(structure.sublayers) == 4
        assert all(sublayer.joint for sublayer in structure.sublayers)
    torch.testing.assert_close(found, true, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("options", [{"lora_dropout": 0.3}, {"use_dora": True}], ids=str)
def test_it_is_exact_with_dropout_and_dora(options):
    model = adapted(decoder("bert"), init_lora_weights=False, **options).double().train()

    def closure():
        torch.manual_seed(0)
        return model(**token_batch("llama")).loss

    found, true, structure = gradients_from_true_arms(model, closure)
    assert len(structure.sublayers) == 4
    torch.testing.assert_close(found, true, rtol=1e-4, atol=1e-7)


def test_the_last_write_s_arm_is_c_itself():
    """So the output is read where the stream ends, before the final norm."""
    model = adapted(decoder("llama"))
    optimizer = SubspaceUCB(model.parameters())
    for step in range(3):
        optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
    *_, last = sorted(optimizer.state["run"]["memory"]["by_example"]["responses"].items())
    assert last[1]["gain"] == pytest.approx(1, abs=1e-3)
    assert last[1]["matrix"].abs().max() < 1e-3


def test_responses_that_have_gone_stale_are_learnt_again():
    model = adapted(decoder("llama"))
    optimizer, accepted = SubspaceUCB(model.parameters(), seed=0), []
    for step in range(40):
        if step == 20:
            for response in optimizer.state["run"]["memory"]["by_example"]["responses"].values():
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


def test_a_layer_that_is_written_as_a_bare_product_is_named():
    class Block(nn.Module):
        def __init__(self):
            super().__init__()
            self.bare, self.writer = nn.Parameter(torch.randn(8, 8)), nn.Linear(8, 8)

        def forward(self, x):
            return x + self.writer((x @ self.bare).tanh())

    model, x = nn.Sequential(Block(), Block(), nn.Linear(8, 1)), torch.randn(16, 8)
    optimizer = SubspaceUCB(model.parameters())
    with pytest.warns(RuntimeWarning, match=r"`0.bare` is multiplied outside.*nn.Linear"):
        optimizer.step(lambda: model(x).square().mean())
    assert list(optimizer.describe().untrained) == ["0.bare", "1.bare"]


def test_an_adapter_of_the_user_s_own_trains_as_peft_s_does():
    class Own(nn.Module):
        def __init__(self, layer):
            super().__init__()
            self.base, self.a, self.b = layer.base_layer, layer.lora_A.default, layer.lora_B.default

        def forward(self, x):
            return self.base(x) + 4 * self.b(self.a(x))

    def weights(is_own):
        torch.manual_seed(0)
        model = adapted(decoder("llama")).double()
        for name, layer in list(model.named_modules()):
            if is_own and isinstance(layer, peft.tuners.lora.Linear):
                model.set_submodule(name, Own(layer))
        train(model, "llama", 4)
        return flat(trainable(model))

    torch.testing.assert_close(weights(True), weights(False))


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


@pytest.mark.filterwarnings("ignore:`NoBackward` has no `jvp`")
def test_an_activation_with_no_backward_is_named_with_the_remedy():
    def with_activation(kind):
        model = adapted(decoder("llama"))
        for block in model.base_model.model.model.layers:
            block.mlp.act_fn = Fused(OPAQUE[kind])
        return model

    with pytest.raises(NotImplementedError, match='reverse="head"'):
        train(with_activation("raises in backward"), "llama", 1)
    reports = train(with_activation("raises in backward"), "llama", 4, reverse="head")
    assert all(report.accepted for report in reports)
    with pytest.warns(RuntimeWarning, match=r"No derivative passes through `.*act_fn`"):
        train(with_activation("leaves torch"), "llama", 1)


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


@pytest.mark.parametrize("memory", [60_000, 150_000])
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


@pytest.mark.parametrize(("memory", "tensors"), [(None, 56), (9_000, 28), (1, 6)])
def test_the_budget_decides_which_layers_train_and_quantising_does_not(memory, tensors):
    plain, packed = (
        described(adapted(x(decoder("llama", 6))), memory=memory) for x in (lambda x: x, quantize)
    )
    assert plain.trained == packed.trained
    assert len(plain.trained) == tensors


@pytest.mark.parametrize(("convert", "sublayers"), [(served, 3), (quantize, 5)])
def test_the_budget_counts_f_in_16_bits_and_only_the_copies_that_are_held(convert, sublayers):
    model = adapted(convert(decoder("llama", 6)))
    optimizer = SubspaceUCB(model.parameters(), memory=11_000)
    with pytest.warns(RuntimeWarning, match="The sublayers' activations"):
        optimizer.step(lambda: model(**token_batch("llama")).loss)
    responses = optimizer.state["run"]["memory"]["by_example"]["responses"]
    assert [x["matrix"].nbytes for x in responses.values()] == [2 * 32 * 32] * sublayers


def test_a_large_kernel_s_copy_carries_a_gradient_as_its_weight_does():
    layer, g = nn.Linear(300, 250, bias=False), torch.randn(5, 250)
    kernel, x = Served(layer), torch.randn(5, 300, requires_grad=True)
    (linear := Linear.of(kernel, "")).crossed(kernel, x).backward(g)
    assert (x.grad - g @ layer.weight).norm() < 0.01 * x.grad.norm()
    assert [block.dtype for block, _ in linear._columns] == [torch.int8]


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


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_of_the_user_s_own_changes_nothing(reentrant):
    def weights(checkpoints):
        torch.manual_seed(0)
        model = adapted(decoder("llama"))
        for block in model.get_decoder().layers if checkpoints else ():
            block.mlp.forward = partial(checkpoint, block.mlp.forward, use_reentrant=reentrant)
        train(model, "llama", 6)
        return flat(model)

    torch.testing.assert_close(weights(True), weights(False))
