"""SmolLM2 and a batch for it, shared by the speed and memory benchmarks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_subucb._finetune.config import ModelConfig
from torch_subucb._finetune.models import add_adapter, load_base
from torch_subucb._finetune.quiet import quiet_libraries

from .tasks import HUB


def load(adapter: str, layers: int | None = None, **options: Any) -> Any:
    quiet_libraries()
    torch.manual_seed(0)
    config = ModelConfig(HUB["SmolLM2"], adapter=adapter, targets=["q_proj", "v_proj"], **options)
    model = load_base(config)[0]
    model.model.layers = model.model.layers[:layers]
    return add_adapter(model, config, [])


def loss_of(
    model: Any, examples: int, tokens: int, step: int = 0, *, every_token: bool = False
) -> Callable[[], Tensor]:
    """The loss on random tokens: of the last one, as in prompt classification, or of every one."""
    stream = torch.Generator().manual_seed(step)
    ids = torch.randint(1000, (examples, tokens + 1), generator=stream).to(model.device)
    keep = torch.arange(0 if every_token else tokens - 1, tokens, device=model.device)

    def closure() -> Tensor:
        logits = model(input_ids=ids[:, :-1], logits_to_keep=keep, use_cache=False).logits
        return F.cross_entropy(logits.flatten(0, 1).float(), ids[:, keep + 1].flatten())

    return closure
