"""Make the optimizers that a config can name."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch

from ..._optimizer.subspace_ucb import SubspaceUCB
from ..._rules.default import allows_by_example
from ...baselines import AGZO, FZOO, LOZO, ForwardGradient, MeZO, SubZero
from ..config import Config
from ..errors import UsageError, note, suggestion
from ..models import enable_checkpointing
from ..named import load_named

DEFAULT = "subspace-ucb"
METHODS: dict[str, Any] = {
    DEFAULT: SubspaceUCB,
    "mezo": MeZO,
    "fzoo": FZOO,
    "agzo": AGZO,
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


def method_of(options: dict[str, Any]) -> tuple[str, Any]:
    """Return the method's name and class.

    `FILE.py:CLASS` and `MODULE:CLASS` run the user's code.
    """
    if ":" in (name := str(options.get("name", DEFAULT))):
        kind = load_named(name, "optimizer.name")
        if not (isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)):
            raise UsageError(f"optimizer.name: {name} is no subclass of torch.optim.Optimizer.")
        return name, kind
    if name.lower() not in METHODS:
        raise UsageError(f"There is no optimizer {name!r}. {suggestion(name, METHODS)}")
    return name.lower(), METHODS[name.lower()]


def check_method(options: dict[str, Any]) -> str:
    """Return the method's name, once its options are known to exist."""
    name, kind = method_of(options)
    taken = inspect.signature(kind).parameters
    known = [key for key in taken if key not in _NOT_OPTIONS]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        for key in options:
            if key not in ("name", *known):
                raise UsageError(f"{name} has no option `{key}`. {suggestion(key, known)}")
    return name


def step_through_closure(optimizer: Any, loss_of: Callable[[], Any]) -> float:
    """Step a user's optimizer, and return its first loss.

    With autograd on, the closure runs backward.
    """
    losses = []

    def closure() -> Any:
        if getattr(loss := loss_of(), "requires_grad", False):
            optimizer.zero_grad()
            loss.backward()
        losses.append(torch.as_tensor(loss).item())
        return loss

    optimizer.step(closure)
    if not losses:
        raise UsageError(f"{type(optimizer).__name__}.step must call its closure.")
    return losses[0]


def is_black_box(config: Config) -> bool:
    """Return whether an objective other than the loss is differenced, and not sampled."""
    name, oracle = str(config.optimizer.get("name", DEFAULT)), config.optimizer.get("oracle")
    differences = name.lower() not in (DEFAULT, "forward-gradient", *BACKPROP)
    return differences or oracle == "finite-difference"


def freeze_what_we_leave(model: Any, closure: Callable[[], Any]) -> None:
    """Leave trainable only the tensors that `SubspaceUCB` would move at its defaults."""
    trained = set(SubspaceUCB(model.parameters()).describe(closure).trained)
    for name, param in model.named_parameters():
        param.requires_grad &= name in trained


def reverse_mode_of(options: dict[str, Any]) -> str:
    """Say how far the method uses reverse mode. A user's own may do anything."""
    name = method_of(options)[0]
    if name not in METHODS:
        return "unknown"
    if name in BACKPROP:
        return "head" if name == "head-only" else "all"
    rule, sketch = options.get("rule", "adaptive"), options.get("sketch", "gaussian")
    exact = options.get("oracle", "jvp") == "jvp"
    if name == DEFAULT and allows_by_example(rule, sketch, exact=exact):
        return options.get("reverse", "sublayer")
    return "none"


def make_optimizer(
    options: dict[str, Any], model: Any, new: list[str], *, seed: int, differentiable: bool
) -> torch.optim.Optimizer:
    """`new` names the weights of a new head."""
    name, kind = method_of(options)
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
    if "seed" in inspect.signature(kind).parameters:
        options.setdefault("seed", seed)
    if not differentiable:
        if name == DEFAULT:
            options.setdefault("oracle", "finite-difference")
        elif name in (*BACKPROP, "forward-gradient"):
            raise UsageError(f"{name} needs a gradient, and this task.objective has none.")
    try:
        return kind([p for p in model.parameters() if p.requires_grad], **options)
    except (TypeError, ValueError) as error:
        raise UsageError(f"optimizer: {error}") from None
