"""A quantised model is a whole one: it saves, loads, pickles and has true gradients."""

import io
import os
import pickle
from collections import Counter

import peft
import pytest
import torch
import transformers as hf

from tests.helpers import language_model, token_batch
from torch_subucb import BlockwiseLoss, SubspaceUCB, _packed, add_lora, linear_targets, quantize
from torch_subucb._served import blockwise

SIZES = {"hidden_size": 64, "intermediate_size": 96, "initializer_range": 0.1}
MAMBA = {"mamba_d_ssm": 64, "mamba_n_heads": 4, "mamba_d_head": 16, "mamba_d_state": 8}
OTHERS = {
    "gpt2": {},
    "falcon": {},
    "mamba": {},
    "jamba": {"num_experts": 2, "attn_layer_period": 2, "attn_layer_offset": 1},
    "falcon_h1": MAMBA | {"mamba_chunk_size": 8},
    "qwen3_moe": {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 64},
    "hunyuan_v1_moe": {"num_experts": 2, "head_dim": 32},
    "gpt_oss": {"num_local_experts": 4, "num_experts_per_tok": 2, "head_dim": 32},
}


def llama(seed=0):
    torch.manual_seed(seed)
    return language_model("llama", **SIZES)


def other(name, **changes):
    torch.manual_seed(0)
    sizes = {"num_hidden_layers": 2, "num_attention_heads": 2, "num_key_value_heads": 2}
    config = hf.AutoConfig.for_model(
        name, **SIZES | sizes | {"vocab_size": 64} | changes, pad_token_id=0
    )
    return hf.AutoModelForCausalLM.from_config(config).eval()


def with_lora(model, **options):
    torch.manual_seed(1)
    return add_lora(model, peft.LoraConfig(target_modules=linear_targets(model), **options)).eval()


def loss_of(model, step=0):
    return model(**token_batch("llama", step), use_cache=False).loss


@pytest.mark.parametrize("bits", [4, 8])
def test_it_saves_loads_and_pickles(tmp_path, bits):
    expected = loss_of(model := quantize(llama(), bits))
    assert loss_of(pickle.loads(pickle.dumps(model))) == expected
    torch.save(model.state_dict(), stream := io.BytesIO())
    twin = quantize(llama(seed=1), bits)
    twin.load_state_dict(state := torch.load(io.BytesIO(stream.getvalue())))
    assert loss_of(twin) == expected
    twin.load_state_dict({k: x for k, x in state.items() if "_proj" not in k})  # as released
    twin.load_state_dict(llama(seed=2).state_dict())
    assert loss_of(twin) == loss_of(quantize(llama(seed=2), bits))
    model.save_pretrained(tmp_path)
    again = quantize(hf.AutoModelForCausalLM.from_pretrained(tmp_path), bits)
    torch.testing.assert_close(loss_of(again), expected)
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"


def test_adapters_may_come_first(tmp_path):
    first, second = (
        quantize(with_lora(llama(), init_lora_weights=False)),
        with_lora(quantize(llama()), init_lora_weights=False),
    )
    first.save_pretrained(tmp_path)
    assert loss_of(first) == loss_of(second) == loss_of(add_lora(quantize(llama()), tmp_path))
    with pytest.raises(RuntimeError, match="Merge on the float model"):
        second.merge_and_unload()


@pytest.mark.parametrize("bits", [4, 8])
def test_backward_is_true(tmp_path, monkeypatch, bits):
    def gradient(model):
        loss_of(model := with_lora(model, init_lora_weights=False)).backward()
        return torch.cat([x.grad.flatten() for x in model.parameters() if x.requires_grad])

    monkeypatch.setattr(_packed, "_ROWS", 20)
    quantize(llama(), bits).save_pretrained(tmp_path)
    true = gradient(hf.AutoModelForCausalLM.from_pretrained(tmp_path))
    assert (gradient(quantize(llama(), bits)) - true).norm() < 0.06 * true.norm()


@pytest.mark.parametrize("name", OTHERS)
def test_other_families_are_quantised_and_learn(name):
    before = loss_of(model := other(name, **OTHERS[name])).item()
    model = quantize(model, 8)
    large = [x for key, x in model.state_dict().items() if x.numel() >= 64 * 64 and ".0." in key]
    assert large and all(isinstance(x, _packed.Packed) for x in large)
    assert loss_of(model).item() == pytest.approx(before, abs=0.05)
    optimizer = SubspaceUCB((model := with_lora(model)).parameters())
    for step in range(8):
        optimizer.step(lambda: loss_of(model, step % 2))  # noqa: B023
    assert optimizer.last_step.block == "late"
    assert loss_of(model) < before - 0.1


@pytest.mark.parametrize("name", ["gpt2", "falcon", "llama"])
def test_a_survey_does_not_examine_each_packed_layer(name, monkeypatch):
    model, calls = with_lora(quantize(other(name, num_hidden_layers=8), 8)), Counter()
    apply_to = _packed.Packed.apply_to

    def counted(weight, x):
        calls[weight.matrices[0]] += 1
        return apply_to(weight, x)

    monkeypatch.setattr(_packed.Packed, "apply_to", counted)
    (optimizer := SubspaceUCB(model.parameters())).step(lambda: loss_of(model))
    in_the_prefix = list(calls.values())[len(calls) // 4 :][:3]
    assert optimizer.last_step.accepted
    assert in_the_prefix == [3, 3, 3]  # the survey's two passes, and the observing one


def test_packed_experts_keep_their_places_in_the_state():
    model = other("qwen3_moe", **OTHERS["qwen3_moe"])
    state, packed = model.state_dict(), 2 * (4 + 2)  # weights, which are no parameters
    assert len(list(quantize(model).parameters())) == len(state) - packed
    assert model.state_dict().keys() == state.keys()
    expected = loss_of(model)
    model.load_state_dict(state)
    assert loss_of(model) == expected


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("name", ["gpt2", "gpt_oss"])
def test_transposed_weights_of_whole_blocks_unpack_and_train(name, bits):
    """Padding would give them a new layout, and real models' widths need none."""
    sizes = OTHERS[name] | {"hidden_size": 256, "intermediate_size": 256}
    plain, model = other(name, **sizes), quantize(other(name, **sizes), bits)
    for key, weight in model.state_dict().items():
        exact = plain.state_dict()[key]
        assert (weight - exact).norm() <= {4: 0.12, 8: 0.03}[bits] * exact.norm()
    optimizer = SubspaceUCB((model := with_lora(model)).parameters())
    before = optimizer.step(lambda: loss_of(model))
    assert loss_of(model) < before


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_nan_stays_one(bits, bad):
    x = torch.randn(3, 64)
    x[0, 5] = bad
    y = quantize(llama(), bits).model.layers[0].mlp.up_proj(x)
    assert y.isfinite().any(1).tolist() == [False, True, True]


def test_a_frozen_head_is_warned_of():
    model = hf.AutoModelForSequenceClassification.from_config(llama().config)
    with pytest.warns(RuntimeWarning, match="`score` is frozen.*task_type"):
        with_lora(model)


HEADS = {
    "llama": {},
    "gemma2": {"final_logit_softcapping": 0.5, "head_dim": 32},
    "cohere": {"logit_scale": 0.25},
    "phi": {},
    "t5": {"d_kv": 32, "d_ff": 64, "decoder_start_token_id": 0},
}


@pytest.mark.parametrize("name", HEADS)
def test_the_blockwise_loss_is_the_models_own(monkeypatch, name):
    monkeypatch.setattr(blockwise, "_BLOCK", 0)
    monkeypatch.setattr(blockwise, "_FEWEST", 7)
    if name == "t5":
        model = hf.T5ForConditionalGeneration(
            hf.T5Config(vocab_size=64, d_model=64, num_layers=1, num_heads=2, **HEADS[name])
        )
    model = with_lora(
        model if name == "t5" else other(name, **HEADS[name]), init_lora_weights=False
    )
    batch, params = token_batch("llama"), [x for x in model.parameters() if x.requires_grad]
    batch["labels"] = batch["labels"].where(torch.rand(batch["labels"].shape) < 0.7, -100)
    losses = BlockwiseLoss(model)(**batch), model(**batch).loss
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(
        *(torch.autograd.grad(x, params) for x in losses), atol=1e-4, rtol=1e-3
    )


@pytest.mark.parametrize("options", [{}, {"sketch": "haar"}], ids=str)
def test_it_takes_the_same_steps_and_never_runs_the_head_whole(options):
    def train(make):
        model, whole = with_lora(llama(), r=1), []
        loss, optimizer = make(model), SubspaceUCB(model.parameters(), **options)
        model.lm_head.register_forward_hook(lambda *_: whole.append(1))
        for step in range(3):
            optimizer.step(lambda: loss(**token_batch("llama", step)))  # noqa: B023
        return optimizer.last_step.new_loss, bool(whole)

    usual, ran = train(lambda model: lambda **batch: model(**batch).loss)
    assert ran and train(BlockwiseLoss) == (pytest.approx(usual, rel=1e-3), False)


@pytest.mark.parametrize("name", ["gemma2", "cohere"])
def test_a_temperature_and_the_entropy(name, monkeypatch):
    monkeypatch.setattr(blockwise, "_BLOCK", 0)
    monkeypatch.setattr(blockwise, "_FEWEST", 7)
    model = with_lora(other(name, **HEADS[name]), init_lora_weights=False)
    ids, params = (
        token_batch("llama")["input_ids"],
        [x for x in model.parameters() if x.requires_grad],
    )
    found = BlockwiseLoss(model).by_token({"input_ids": ids}, ids, lambda x: x, 0.3)
    true = torch.distributions.Categorical(logits=model(ids).logits / 0.3)
    torch.testing.assert_close(
        (found.losses, found.entropies), (-true.log_prob(ids), true.entropy())
    )
    gradients = (torch.autograd.grad(x.sum(), params) for x in (found.losses, -true.log_prob(ids)))
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


def test_a_head_that_trains_gets_its_logits():
    with pytest.warns(RuntimeWarning, match="all the logits are held"):
        loss = BlockwiseLoss(model := llama())
    torch.testing.assert_close(loss(**token_batch("llama")), loss_of(model))


EXPERTS = OTHERS["qwen3_moe"] | {"router_aux_loss_coef": 0.5}
LOSSES = {
    "a count": ("llama", {}, {"num_items_in_batch": torch.tensor(64)}),
    "shifted labels": ("llama", {}, {"shift_labels": token_batch("llama")["labels"].flip(1)}),
    "a router's loss": ("qwen3_moe", EXPERTS | {"output_router_logits": True}, {}),
    "one that is asked for": ("qwen3_moe", EXPERTS, {"output_router_logits": True}),
    "a cap of another name": (
        "recurrent_gemma",
        {"logits_soft_cap": 0.7, "num_hidden_layers": 3},
        {},
    ),
    "a scale": ("granite", {"logits_scaling": 8.0}, {}),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("case", LOSSES)
def test_the_loss_s_options_count(case, dtype):
    name, settings, options = LOSSES[case]
    model = other(name, **settings).to(dtype).requires_grad_(False)
    batch = token_batch("llama") | options | {"use_cache": False}
    assert BlockwiseLoss(model)(**batch).item() == pytest.approx(
        model(**batch).loss.item(), rel=2e-3
    )


def test_a_loss_of_another_kind_is_left_to_the_model():
    model = llama().requires_grad_(False)
    model.loss_function = lambda logits, **_: logits.logsumexp(2).square().mean()
    with pytest.warns(RuntimeWarning, match="not the usual cross-entropy"):
        assert BlockwiseLoss(model)(**token_batch("llama")) == loss_of(model)
