"""The optimizers that a config can name."""

from __future__ import annotations

import inspect
from typing import Any

import torch

from ..._optimizer.subspace_ucb import SubspaceUCB
from ...baselines import FZOO, LOZO, ForwardGradient, MeZO, SubZero
from ..config import Config
from ..errors import UsageError, note, suggestion
from ..models import enable_checkpointing

DEFAULT = "subspace-ucb"
METHODS: dict[str, Any] = {
    DEFAULT: SubspaceUCB,
    "mezo": MeZO,
    "fzoo": FZOO,
    "lozo": LOZO,
    "subzero": SubZero,
    "forward-gradient": ForwardGradient,
    "adamw": torch.optim.AdamW,
    "adamw-checkpointing": torch.optim.AdamW,
    "head-only": torch.optim.AdamW,
}
BACKPROP = ("adamw", "adamw-checkpointing", "head-only")
ADAM_SIZED = 0.01
_NOT_OPTIONS = ("params", "process_group")


def check_method(options: dict[str, Any]) -> str:
    """The method's name, once its options are known to exist."""
    name = str(options.get("name", DEFAULT)).lower()
    if name not in METHODS:
        raise UsageError(f"There is no optimizer {name!r}. {suggestion(name, METHODS)}")
    known = [key for key in inspect.signature(METHODS[name]).parameters if key not in _NOT_OPTIONS]
    for key in options.keys() - {"name", *known}:
        raise UsageError(f"{name} has no option `{key}`. {suggestion(key, known)}")
    return name


def is_black_box(config: Config) -> bool:
    """Whether an objective other than the loss is differenced, and not learnt from samples."""
    name, oracle = check_method(config.optimizer), config.optimizer.get("oracle")
    differences = name not in (DEFAULT, "forward-gradient", *BACKPROP)
    return differences or oracle == "finite-difference" or not config.uses.samples_rewards


def make_optimizer(
    options: dict[str, Any], model: Any, new: list[str], *, seed: int, differentiable: bool
) -> torch.optim.Optimizer:
    """`new` names the weights of a new head."""
    name = check_method(options)
    options = {key: value for key, value in options.items() if key != "name"}
    if name == "head-only":
        if not new:
            raise UsageError("head-only needs a new head: classification without label_words.")
        heads = {weight.rpartition(".")[0].partition(".")[0] for weight in new}
        heads -= {model.base_model_prefix}
        for weight, param in model.named_parameters():
            param.requires_grad &= weight in new or bool(heads & set(weight.split(".")))
    if name == "adamw-checkpointing":
        enable_checkpointing(model)
    if name == DEFAULT and isinstance(lr := options.get("lr"), float) and 0 < lr < ADAM_SIZED:
        note(
            f"optimizer.lr={lr:g} suits Adam. Here it multiplies the automatic step, so hardly "
            "anything will be learnt. Leave it at 1."
        )
    if name not in BACKPROP:
        options.setdefault("seed", seed)
    if not differentiable:
        if name == DEFAULT:
            options.setdefault("oracle", "finite-difference")
        elif name in (*BACKPROP, "forward-gradient"):
            raise UsageError(f"{name} needs a gradient, and this task.objective has none.")
    try:
        return METHODS[name]([p for p in model.parameters() if p.requires_grad], **options)
    except (TypeError, ValueError) as error:
        raise UsageError(f"optimizer: {error}") from None
