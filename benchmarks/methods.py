"""A step of each method that the benchmarks compare, as a function of the closure."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest.mock import patch

import torch

from torch_subucb import SubspaceUCB, baselines
from torch_subucb._constants import STEP
from torch_subucb._finetune.models import enable_checkpointing

OURS = "SubspaceUCB"
OUR_LAYERS = "AdamW on our layers, checkpointing"
ALGORITHM_3, RANDOM_ONLY = f"{OURS}, Algorithm 3", f"{OURS}, Algorithm 3, ucb=False"
HEAD, ALL = f'{OURS}, reverse="head"', f'{OURS}, reverse="all"'
_RULES: dict[str, dict[str, Any]] = {
    ALGORITHM_3: {"rule": "algorithm-3"},
    HEAD: {"reverse": "head"},
    ALL: {"reverse": "all"},
    RANDOM_ONLY: {"rule": "algorithm-3", "ucb": False},
}


def stepper(
    method: str,
    model: Any,
    options: dict[str, Any],
    only: Collection[str] = (),
    schedule: Callable[[int], float] = lambda _: 1.0,
) -> Any:
    """Any `method` that is not forward-only is AdamW, whose rate follows `schedule`.

    If `only` names tensors, they alone train.
    """
    for name, param in model.named_parameters():
        param.requires_grad &= method != "the head alone" or "lora" not in name
        param.requires_grad &= not only or name in only
    params = [param for param in model.parameters() if param.requires_grad]
    if method == "inference":
        return torch.no_grad()(lambda closure: closure())
    if method.startswith(OURS):
        return SubspaceUCB(params, **_RULES.get(method, {}), **options).step
    if method in baselines.__all__:
        return getattr(baselines, method)(params, **options).step
    if method == "QLoRA" or "checkpointing" in method:
        enable_checkpointing(model)
    optimizer = torch.optim.AdamW(params, **options, fused=True)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedule)

    def step(closure: Any) -> None:
        closure().backward()
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()

    return step


@contextmanager
def final_weights(step: Any) -> Iterator[None]:
    """Give the model the weights that a user of this `stepper` ends with: ours are averaged."""
    use_average = getattr(getattr(step, "__self__", None), "use_average", lambda mode: None)
    use_average(True)
    yield
    use_average(False)


def not_exploring() -> AbstractContextManager[Any]:
    """Make our steps the ordinary ones of a long run, when no exploring is due."""
    return patch.dict(vars(STEP), first_directions=0, explore_ramp=1e-9, explore_every=2**62)


def moved_factors(model: Any) -> list[str]:
    """The names of both factors of each LoRA whose B has left zero."""
    ups = [name for name, x in model.named_parameters() if "lora_B" in name and x.any()]
    return [*ups, *(name.replace("lora_B", "lora_A") for name in ups)]


def count_blocks(names: Collection[str]) -> int:
    """That hold these tensors of a Llama with adapters."""
    return len({name.split(".")[4] for name in names})
