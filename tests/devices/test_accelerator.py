"""What only a real accelerator shows: its fused kernels, its generators and its quantisers."""

from functools import cache

import gguf
import peft
import pytest
import torch
import transformers
from accelerate.utils import send_to_device

from tests.devices.common import CASES, build, resumed, train
from tests.forward_mode.test_models import LAYERS, assert_matches_backprop, layer_loss
from tests.gguf_files.common import write
from tests.helpers import ARCHITECTURES, flat, language_model, token_batch, trainable, with_lora
from tests.integrations.test_trainer import make_trainer
from tests.test_rewards import PROMPTS
from torch_subucb import BlockwiseLoss, SubspaceUCB, add_lora, linear_targets, load_gguf, reinforce
from torch_subucb._gguf.blocks import UNPACK, unpack

DEVICE = torch.accelerator.current_accelerator(check_available=True)
pytestmark = pytest.mark.skipif(DEVICE is None, reason="There is no accelerator.")
WIDE = {"hidden_size": 256, "intermediate_size": 512, "initializer_range": 0.05}


def loss_on(model, name, seed=0, size=4):
    batch = send_to_device(token_batch(name, seed, size), DEVICE)
    return lambda: model(**batch).loss


@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_slopes_of_transformers(name, dtype):
    model = language_model(name).to(DEVICE, dtype)
    tolerance = 1e-3 if dtype == torch.float32 else 0.1
    assert_matches_backprop(loss_on(model, name), trainable(model), tolerance=tolerance)


@pytest.mark.parametrize("name", LAYERS)
def test_slopes_of_stock_layers(name):
    layer, x = LAYERS[name]().to(DEVICE), torch.randn(3, 4, 6).to(DEVICE)
    layer.train(isinstance(layer, torch.nn.RNNBase))  # cuDNN has no other backward
    layer.dropout = 0.0
    assert_matches_backprop(layer_loss(name, layer, x), trainable(layer), tolerance=1e-2)


@pytest.mark.parametrize("case", CASES)
def test_a_resumed_run_is_the_whole_one(case):
    """Not the CPU's, since a device draws other directions from the same seed."""
    losses, expected = resumed(case, DEVICE, DEVICE)
    assert losses == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["bert", "gpt2", "t5"])
@pytest.mark.parametrize(("rule", "lr"), [("adaptive", 1e-3), ("algorithm-3", 0.1)])
def test_trials_see_the_dropout_masks_that_slopes_saw(name, rule, lr):
    model = language_model(name, initializer_range=0.3).to(DEVICE).train()
    optimizer = SubspaceUCB(model.parameters(), lr=lr, rule=rule)
    for step in range(4):
        optimizer.step(loss_on(model, name, step))
        assert optimizer.last_step.new_loss == pytest.approx(optimizer.last_step.loss, abs=5e-3)


def test_a_trainer_with_dropout_resumes_exactly(tmp_path):
    saving = {"save_strategy": "steps", "save_steps": 2}
    whole, later = (make_trainer(tmp_path, "bert", use_cpu=False, **x) for x in (saving, {}))
    whole.train()
    later.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    assert torch.equal(flat(whole.model), flat(later.model))


def gain(model, closure_of=loss_on, steps=16):
    """How far LoRA lowers a Llama's held-out loss."""
    torch.manual_seed(0)
    model = add_lora(model, peft.LoraConfig(target_modules=linear_targets(model))).eval()
    optimizer = SubspaceUCB(model.parameters(), seed=0)
    held_out = torch.no_grad()(closure_of(model, "llama", 99, 32))
    before = held_out().item()
    for step in range(steps):
        optimizer.step(closure_of(model, "llama", step, 8))
    return before - held_out().item()


def wide(dtype=torch.float32):
    torch.manual_seed(0)
    return language_model("llama", **WIDE, tie_word_embeddings=False).to(dtype)


def loss_on_the_cpu(model, name, seed, size):
    return lambda: model(**token_batch(name, seed, size)).loss


@cache
def gain_in_float(*, on_cpu):
    return gain(wide(), loss_on_the_cpu) if on_cpu else gain(wide().to(DEVICE))


def blockwise(model, name, seed, size):
    loss, batch = BlockwiseLoss(model), send_to_device(token_batch(name, seed, size), DEVICE)
    return lambda: loss(**batch)


def under_autocast(*arguments):
    return torch.autocast(DEVICE.type, torch.bfloat16)(loss_on(*arguments))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("closure_of", [loss_on, blockwise, under_autocast])
def test_lora_learns_as_on_the_cpu(dtype, closure_of):
    assert gain(wide(dtype).to(DEVICE), closure_of) > 0.85 * gain_in_float(on_cpu=True) > 1


def with_bitsandbytes(model, folder, **options):
    model.save_pretrained(folder)
    config = transformers.BitsAndBytesConfig(bnb_4bit_compute_dtype=model.dtype, **options)
    return type(model).from_pretrained(folder, quantization_config=config, device_map={"": DEVICE})


def with_torchao(model, _, config):
    from torchao import quantization

    quantization.quantize_(model.to(DEVICE).model, config(quantization))
    return model


KERNELS = {
    "nf4": (with_bitsandbytes, {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4"}),
    "LLM.int8": (with_bitsandbytes, {"load_in_8bit": True}),
    "int8": (with_torchao, {"config": lambda ao: ao.Int8WeightOnlyConfig()}),
    "W8A8": (with_torchao, {"config": lambda ao: ao.Int8DynamicActivationInt8WeightConfig()}),
    "FP8": (with_torchao, {"config": lambda ao: ao.Float8DynamicActivationFloat8WeightConfig()}),
    "tinygemm": (
        with_torchao,
        {"config": lambda ao: ao.Int4WeightOnlyConfig(32, int4_packing_format="tile_packed_to_4d")},
    ),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kernel", KERNELS)
def test_lora_learns_on_a_kernel_as_in_float(kernel, tmp_path):
    quantised, options = KERNELS[kernel]
    model = quantised(wide(torch.bfloat16), tmp_path, **options)
    assert gain(model) > 0.85 * gain_in_float(on_cpu=False) > 1


@pytest.mark.parametrize("kind", UNPACK)
def test_gguf_blocks_unpack_as_on_the_cpu(kind):
    rows = torch.randint(256, (5, 3 * gguf.GGML_QUANT_SIZES[kind][1]), dtype=torch.uint8)
    found = unpack(rows.to(DEVICE), kind).cpu()
    torch.testing.assert_close(found, unpack(rows, kind), equal_nan=True)


def test_a_gguf_file_learns_as_on_the_cpu(tmp_path):
    path = write(tmp_path / "base.gguf", kind="Q4_0")
    expected = gain(load_gguf(path)[0], loss_on_the_cpu)
    assert gain(load_gguf(path)[0].to(DEVICE), blockwise) > 0.85 * expected > 1


def test_a_reward_on_text_rises():
    def reward(outputs, _):
        return [sum(token > 39 for token in tokens) for tokens in outputs]

    model, prompts = wide().to(DEVICE), send_to_device(PROMPTS, DEVICE)
    optimizer, rewards = SubspaceUCB(model.parameters()), []
    for _ in range(30):
        optimizer.step(closure := reinforce(model, prompts, reward, max_new_tokens=3))
        rewards.append(closure.rewards.mean())
    assert sum(rewards[-5:]) / 5 > rewards[0] + 1


def test_a_model_that_is_partly_on_the_cpu():
    model = with_lora(build(num_hidden_layers=4, tie_word_embeddings=False))
    body = model.base_model.model.model
    for module in (*body.layers[2:], body.norm, model.lm_head):
        module.to(DEVICE).register_forward_pre_hook(
            lambda _, *inputs: send_to_device(inputs, DEVICE), with_kwargs=True
        )
    optimizer = SubspaceUCB(model.parameters(), seed=0)
    losses = [optimizer.step(loss_on_the_cpu(model, "llama", n, 8)).item() for n in range(12)]
    assert losses[-1] < losses[0] - 0.3


def test_one_rank_over_nccl(tmp_path):
    if DEVICE.type != "cuda":
        pytest.skip("NCCL is CUDA's.")
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("nccl", store=store, rank=0, world_size=1)
    try:
        model = torch.nn.parallel.DistributedDataParallel(build(lora=True).to(DEVICE))
        losses = train(model, SubspaceUCB(model.parameters(), seed=0), range(8))
    finally:
        torch.distributed.destroy_process_group()
    assert losses[-1] < losses[0]
