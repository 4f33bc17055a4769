"""`torch-subucb check` measures slopes, speed and memory on a device, against backprop."""

from __future__ import annotations

import copy
import gc
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import transformers
from torch import Tensor

from .._derivatives import directional_derivatives
from .._optimizer.subspace_ucb import SubspaceUCB
from .config import ModelConfig
from .models import add_adapter, enable_checkpointing, find_device, load_base
from .runs.meters import synchronize, watching_memory

STEPS = 12
Step = Callable[[Callable[[], Tensor]], object]


def _llama(layers: int, width: int, words: int) -> Any:
    sizes = {"hidden_size": width, "intermediate_size": 3 * width, "vocab_size": words}
    config = transformers.LlamaConfig(
        **sizes, num_hidden_layers=layers, num_attention_heads=width // 32, use_cache=False
    )
    return transformers.LlamaForCausalLM(config).eval()


def _loss(model: Any, ids: Tensor) -> Tensor:
    return model(input_ids=ids, labels=ids, use_cache=False).loss


def slope_errors(device: torch.device, dtype: torch.dtype) -> tuple[float, float]:
    """Return our error and backprop's on a small model, against backprop in float64 on the CPU."""
    torch.manual_seed(0)
    model, ids = _llama(2, 64, 256).to(dtype), torch.randint(256, (2, 32))
    directions = torch.randn(16, sum(param.numel() for param in model.parameters()))

    def backprop(model: Any) -> Tensor:
        gradients = torch.autograd.grad(_loss(model, ids.to(model.device)), [*model.parameters()])
        return directions.double() @ torch.cat([g.flatten().cpu().double() for g in gradients])

    true, model = backprop(copy.deepcopy(model).double()), model.to(device)
    closure = partial(_loss, model, ids.to(device))
    found = directional_derivatives(closure, model.parameters(), directions)[1].cpu().double()
    ours, theirs = (((x - true).norm() / true.norm()).item() for x in (found, backprop(model)))
    return ours, theirs


def _cost(step: Step, model: Any, tokens: int) -> tuple[float, int]:
    """Return the median seconds of a step, and the peak bytes."""
    gc.collect()
    seconds = []
    with watching_memory(model.device) as peak:
        for _ in range(STEPS):
            ids = torch.randint(200, (2, tokens), device=model.device)
            synchronize(model.device)
            start = time.perf_counter()
            step(partial(_loss, model, ids))
            synchronize(model.device)
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), max(peak)


@torch.no_grad()
def _losses_around_a_step(model: Any, params: list[Tensor], tokens: int) -> tuple[float, float]:
    """Return the losses around a step, by plain passes and not the optimizer's report."""
    closure = partial(_loss, model, torch.randint(200, (2, tokens), device=model.device))
    before = closure().item()
    SubspaceUCB(params).step(closure)
    return before, closure().item()


def check(device_name: str, model_name: str | None, tokens: int) -> Iterator[tuple[str, bool]]:
    """Yield the lines to print, each with whether it is as it should be."""
    device = find_device(device_name)
    yield f"torch {torch.__version__} on {device}", True
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        ours, theirs = slope_errors(device, dtype)
        right = ours < 3 * theirs + 8 * torch.finfo(dtype).eps
        verdict = "ok" if right else "WRONG"
        yield f"slopes in {dtype}: error {ours:.1e}, backprop's {theirs:.1e}: {verdict}", right

    on_cpu = device.type == "cpu"
    config = ModelConfig(model_name or "", "float32" if on_cpu else "bfloat16", str(device))
    if model_name:
        base = load_base(config)[0]
    else:
        base = (
            _llama(4, 128, 2000) if on_cpu else _llama(24, 1024, 32000).to(device, torch.bfloat16)
        )
    model = add_adapter(base, config, [])
    params = [param for param in model.parameters() if param.requires_grad]
    seconds, memory = _cost(torch.no_grad()(lambda closure: closure()), model, tokens)
    yield f"inference at 2x{tokens} tokens: {seconds * 1e3:.0f} ms, {memory / 2**20:,.0f} MiB", True

    def line(name: str, step: Step) -> tuple[str, bool]:
        cost = _cost(step, model, tokens)
        ratios = cost[0] / seconds, cost[1] / max(memory, 1)
        return f"{name}: {ratios[0]:.1f} times the time, {ratios[1]:.2f} times the memory", True

    before, after = _losses_around_a_step(model, params, tokens)
    verdict = "ok" if after < before else "WRONG"
    yield (
        f"a step takes its batch's loss from {before:.4f} to {after:.4f}: {verdict}",
        after < before,
    )
    yield line("SubspaceUCB", SubspaceUCB(params).step)
    enable_checkpointing(base)
    yield line("AdamW with checkpointing", partial(_backprop_step, torch.optim.AdamW(params)))


def _backprop_step(optimizer: torch.optim.Optimizer, closure: Callable[[], Tensor]) -> None:
    closure().backward()
    optimizer.step()
    optimizer.zero_grad()
