"""LoRA learns through the kernels of real quantisation libraries, as it does in float."""

import copy
import weakref
from functools import cache, partial

import peft
import pytest
import torch
import transformers as hf
from hqq.core.quantize import BaseQuantizeConfig, HQQLinear
from optimum import quanto
from torchao import quantization as ao

from tests.helpers import examples, language_model, token_batch
from tests.served.common import SIZES, adapted, batch, classifier, replace_layers, train
from torch_subucb import SubspaceUCB, add_lora, quantize
from torch_subucb._served.quantize import KERNELS, pack
from torch_subucb.integrations.transformers import ForwardTrainer

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::DeprecationWarning")


def with_quanto(model, weights, activations=None):
    quanto.quantize(model.bert.encoder, weights=weights, activations=activations)
    if activations:
        with torch.no_grad(), quanto.Calibration(streamline=False):
            model(**batch(0, 64))
    quanto.freeze(model)


def with_hqq(model):
    def make(layer):
        return HQQLinear(
            layer, BaseQuantizeConfig(4, 32), compute_dtype=torch.float32, device="cpu"
        )

    replace_layers(model.bert.encoder, make)


def with_bitsandbytes(model, bits):
    import bitsandbytes as bnb

    def make(layer):
        kind = partial(bnb.nn.Linear4bit, quant_type="nf4")
        kind = kind if bits == 4 else partial(bnb.nn.Linear8bitLt, has_fp16_weights=False)
        new = kind(layer.in_features, layer.out_features)
        new.load_state_dict(layer.state_dict())
        return new.to("cpu")

    replace_layers(model.bert.encoder, make)


def with_dynamic(model, dtype):
    if not hasattr(torch.ao, "quantization"):
        pytest.skip("This torch has no quantize_dynamic.")
    torch.ao.quantization.quantize_dynamic(model.bert, {torch.nn.Linear}, dtype, inplace=True)


def with_static(model):
    """Each layer's range is calibrated, and after the GELU it has hardly any negative numbers."""
    legacy = pytest.importorskip("torch.ao.quantization")

    def wrap(layer):
        wrapper = legacy.QuantWrapper(layer)
        wrapper.qconfig = legacy.get_default_qconfig()
        wrapper.in_features, wrapper.out_features = layer.in_features, layer.out_features
        return wrapper

    replace_layers(model.bert.encoder, wrap)
    legacy.prepare(model, inplace=True)(**batch(0, 64))
    legacy.convert(model, inplace=True)


def with_torchao(config):
    return lambda model: ao.quantize_(model.bert.encoder, config)


STACKS = {
    "torchao int8": with_torchao(ao.Int8WeightOnlyConfig()),
    "torchao int4": with_torchao(ao.IntxWeightOnlyConfig(torch.int4, ao.PerGroup(32))),
    "torchao float8": with_torchao(ao.Float8WeightOnlyConfig()),
    "torchao activations": with_torchao(ao.Int8DynamicActivationInt8WeightConfig()),
    "quanto int8": partial(with_quanto, weights=quanto.qint8),
    "quanto activations": partial(with_quanto, weights=quanto.qint8, activations=quanto.qint8),
    "HQQ": with_hqq,
    "bitsandbytes nf4": partial(with_bitsandbytes, bits=4),
    "bitsandbytes int8": partial(with_bitsandbytes, bits=8),
    "MatMulNBits": partial(quantize, bits=4),
    "DynamicQuantizeMatMul": partial(quantize, bits=8),
    "static int8": with_static,
    "quantize_dynamic int8": partial(with_dynamic, dtype=torch.qint8),
    "quantize_dynamic float16": partial(with_dynamic, dtype=torch.float16),
}


@cache
def in_float():
    loss, optimizer = train(adapted(classifier()))
    return loss, optimizer.describe()


@pytest.mark.parametrize("stack", STACKS)
def test_lora_learns_as_in_float(stack):
    STACKS[stack](model := classifier())
    loss, optimizer = train(model := adapted(model))
    (expected, plain), found = in_float(), optimizer.describe()
    assert loss < expected + 0.05 < 0.3
    assert all(param.any() for name, param in model.named_parameters() if "lora_B" in name)
    assert found.trained == plain.trained
    assert len(found.kernels) >= 12
    assert found.weight_bytes < 0.65 * plain.weight_bytes or "float16" in stack


@pytest.mark.parametrize("stack", ["MatMulNBits", "quanto activations", "HQQ"])
def test_reported_losses_are_the_served_model_s(stack):
    STACKS[stack](model := classifier())
    optimizer = SubspaceUCB((model := adapted(model)).parameters())
    closure = torch.no_grad()(lambda: model(**batch(0)).loss)
    before = closure().item()
    optimizer.step(closure)
    reported = optimizer.last_step.loss, optimizer.last_step.new_loss
    assert reported == pytest.approx((before, closure().item()), abs=2e-3)


@pytest.mark.parametrize("kernel", ["ONNX Runtime", "torchao"])
def test_the_output_layer_may_be_a_kernel(kernel):
    def gain(with_head):
        torch.manual_seed(0)
        model = language_model("llama", **SIZES, tie_word_embeddings=False, initializer_range=0.1)
        if with_head and kernel == "torchao":
            ao.quantize_(model.lm_head, ao.Int8WeightOnlyConfig())
        elif with_head:
            model.lm_head = pack(model.lm_head, KERNELS[8])
        torch.manual_seed(0)
        model = add_lora(model, peft.LoraConfig(target_modules=["o_proj"])).eval()
        optimizer, held_out = SubspaceUCB(model.parameters()), token_batch("llama", 99, 32)
        before = model(**held_out).loss.item()
        for step in range(12):
            optimizer.step(lambda: model(**token_batch("llama", step, 8)).loss)  # noqa: B023
        assert optimizer.describe().output == ("base_model.model.lm_head",)
        return before - model(**held_out).loss.item()

    assert gain(with_head=True) > 0.85 * gain(with_head=False) > 0.2


def test_a_model_that_was_never_frozen_trains_what_it_can():
    with_quanto(model := classifier(), quanto.qint8)
    with pytest.warns(RuntimeWarning, match="are quantised|head is the only linear") as warned:
        assert train(model, 34)[0] < 1.0
    assert len(warned) == 2


def test_an_adapter_is_saved_in_peft_s_format(tmp_path):
    loss, _ = train(model := adapted(quantize(classifier(), 8)))
    model.save_pretrained(tmp_path)
    again = add_lora(quantize(classifier(), 8), tmp_path)
    stock = peft.PeftModel.from_pretrained(classifier(), tmp_path)
    losses = [own(**batch(99, 128)).loss.item() for own in (again, copy.deepcopy(model), stock)]
    assert losses[:2] == [loss, loss]
    assert losses[2] == pytest.approx(loss, abs=0.02)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="DoRA"):
        add_lora(quantize(classifier()), peft.LoraConfig(use_dora=True))
    model = classifier()
    model.classifier = pack(model.classifier, KERNELS[8])
    with pytest.raises(ValueError, match=r"`classifier`.*quantised"):
        adapted(model)
    with pytest.raises(ValueError, match="bits"):
        quantize(classifier(), 3)
    with pytest.raises(ValueError, match="not on meta"):
        quantize(classifier().to("meta"))


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("inputs", [5, 64, 200])
def test_the_kernels_round_the_float_layer(bits, inputs):
    layer, x = torch.nn.Linear(inputs, 7), torch.randn(3, 4, inputs)
    error = (pack(copy.deepcopy(layer), KERNELS[bits])(x) - layer(x)).norm() / layer(x).norm()
    assert 0 < error < {4: 0.12, 8: 0.03}[bits]


def test_the_trainer_takes_a_quantiser_that_has_no_backward(tmp_path):
    class Untrainable:
        is_trainable = is_qat_trainable = False
        quantization_config = type("Config", (), {"quant_method": "inference only"})

    base = quantize(language_model("llama", **SIZES, initializer_range=0.1))
    base.is_quantized, base.hf_quantizer = True, Untrainable()
    model = add_lora(base, peft.LoraConfig(target_modules="all-linear"))
    options = {"max_steps": 8, "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
    args, data = hf.TrainingArguments(str(tmp_path), **options), examples("llama", 0, 64)
    with pytest.raises(ValueError, match="quantized"):
        hf.Trainer(model, args, train_dataset=data)
    trainer = ForwardTrainer(model, args, train_dataset=data, eval_dataset=data)
    before = model(**token_batch("llama")).loss
    trainer.train()
    assert model(**token_batch("llama")).loss < before - 0.1
    assert base.is_quantized


def test_no_pass_holds_the_kernels_activations():
    model, inputs, alive = adapted(quantize(classifier())), [], []
    for layer in model.bert.encoder.layer:
        layer.output.dense.register_forward_pre_hook(
            lambda _, x: inputs.append(weakref.ref(torch.func.debug_unwrap(x[0])))
        )
    model.classifier.register_forward_hook(lambda *_: alive.extend(x() is not None for x in inputs))
    train(model, 2)
    assert len(inputs) >= 8
    assert not any(alive)
