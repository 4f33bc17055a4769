"""Run `transformers.Trainer`, with `SubspaceUCB` in place of backprop."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Generator
from contextlib import closing
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import new_class
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._extras import require
from .._hooks.closures import count_targets, settled, shifts_labels
from .._optimizer.base import ForwardOptimizer
from .._optimizer.subspace_ucb import SubspaceUCB
from .._rules.report import StepReport
from .._tensors import is_packed
from ._steps import joined_loss, step_statistics
from ._tallies import counting_once

require("finetune", "transformers", "accelerate")

from transformers import Trainer, TrainingArguments  # noqa: E402

_SMALLEST_MULTIPLIER = 0.01
_T = TypeVar("_T")


@dataclass
class _Step:
    pending: list[tuple[Any, Any]] = field(default_factory=list)  # inputs, and the step's targets
    hooks: list[RemovableHandle] = field(default_factory=list)
    old_policy: dict[int, Tensor] = field(default_factory=dict)  # GRPO's, by micro-batch
    has_loss: bool = False  # so that further calls of the closure only repeat the first


class ForwardTrainer(Trainer):
    """This `Trainer` steps with `SubspaceUCB`, and takes the same arguments.

    `optimizer_cls_and_kwargs` sets its options or chooses a baseline, as in
    `(MeZO, {"lr": 1e-4})`. `optimizers` takes one that is already built.

    A `learning_rate` below 0.01 was meant for Adam, so `SubspaceUCB` ignores it. A larger one
    multiplies the automatic step. A baseline uses any but the default. `weight_decay` was meant
    for AdamW too, so it shrinks the weights as AdamW would, at Adam's learning rate.

    Training ends with the averaged weights in the model, as after `SubspaceUCB.use_average`.
    """

    optimizer_cls_and_kwargs: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._forward_step = _Step()
        self._quantized: list[nn.Module] = []
        model: Any = args[0] if args else kwargs.get("model")
        self._hide_quantizer(model)
        is_trl = any(kind.__module__.startswith("trl.") for kind in type(self).__mro__)
        has_tokenizer = kwargs.get("processing_class") or any(hasattr(x, "vocab") for x in args)
        if is_trl and not has_tokenizer and Path(getattr(model, "name_or_path", "")).is_file():
            from .._gguf.file import File
            from .._gguf.tokenizer import tokenizer_of

            # TRL would look for a tokenizer's own files, and a GGUF file has it inside.
            kwargs["processing_class"] = tokenizer_of(File(Path(model.name_or_path)).metadata)
        try:
            super().__init__(*args, **kwargs)
        finally:
            for module in self.__dict__.pop("_quantized"):
                vars(module)["is_quantized"] = True
        unsupported = {
            "FSDP": self.is_fsdp_enabled or self.is_fsdp_xla_enabled,
            "DeepSpeed": self.is_deepspeed_enabled,
            "fp16=True, whose loss scaling needs gradients (use bf16=True)": self.args.fp16,
            "DataParallel (launch one process for each GPU)": self.args.n_gpu > 1,
        }
        for name, is_used in unsupported.items():
            if is_used:
                raise NotImplementedError(f"ForwardTrainer does not support {name}.")
        kind, options = self.optimizer_cls_and_kwargs or (SubspaceUCB, {})
        if not issubclass(
            kind if self.optimizer is None else type(self.optimizer), ForwardOptimizer
        ):
            raise TypeError("ForwardTrainer takes SubspaceUCB or one of torch_subucb.baselines.")
        self._decouples = self.optimizer is None and issubclass(kind, SubspaceUCB)
        if self.optimizer is None:
            self.optimizer_cls_and_kwargs = kind, self._learning_rate_for(kind) | options
        self._reports: list[StepReport] = []
        self._uncounted = 0.0
        if not hasattr(self, "_loss_shifts_labels"):  # transformers 4 does not say
            self._loss_shifts_labels = shifts_labels(self.model)

    def _hide_quantizer(self, model: Any) -> None:
        """`Trainer.__init__` refuses a quantised model that has no backward. None is needed."""
        if isinstance(model, nn.Module) and "_quantized" in vars(self):
            for module in (x for x in model.modules() if vars(x).get("is_quantized")):
                vars(module)["is_quantized"] = False
                self._quantized.append(module)

    def call_model_init(self, *args: Any, **kwargs: Any) -> Any:
        self._hide_quantizer(model := super().call_model_init(*args, **kwargs))
        return model

    def _learning_rate_for(self, kind: type) -> dict[str, float]:
        rate = self.args.learning_rate
        if rate == TrainingArguments.learning_rate:
            return {}
        if issubclass(kind, SubspaceUCB) and 0 < rate < _SMALLEST_MULTIPLIER:
            message = f"learning_rate={rate} suits Adam. SubspaceUCB ignores it, and finds its own."
            if rate != type(self.args).learning_rate:  # TRL's configs have defaults of their own
                warnings.warn(message, stacklevel=3)
            return {}
        return {"lr": rate}

    def _wrap_model(self, model: nn.Module, training: bool = True, **options: Any) -> nn.Module:
        if training and self.args.world_size > 1:
            # Prepared like this it gets no DDP wrapper, whose buckets are as large as gradients.
            return self.accelerator.prepare_model(model, evaluation_mode=True)
        return super()._wrap_model(model, training, **options)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        self._forget_step()
        return super().get_batch_samples(*args, **kwargs)

    def training_step(
        self, model: nn.Module, inputs: dict[str, Any], num_items_in_batch: Any = None
    ) -> Tensor:
        """Run the usual step, but only note its `compute_loss`. The closure will call them all."""

        def note(model: nn.Module, inputs: Any, *args: Any, **options: Any) -> Tensor:
            self._forward_step.pending.append((inputs, options.get("num_items_in_batch")))
            return torch.zeros((), device=self.args.device, requires_grad=True)

        self._use_average(False)  # a resumed run's rollouts must come from the latest weights
        earlier, attributes = len(self._forward_step.pending), self.__dict__
        prior, attributes["compute_loss"] = attributes.get("compute_loss"), note
        try:
            super().training_step(model, inputs, num_items_in_batch)
        finally:
            del attributes["compute_loss"]
            attributes.update({} if prior is None else {"compute_loss": prior})
        if len(self._forward_step.pending) == earlier:
            raise TypeError(f"{type(self).__name__}.training_step must call `compute_loss`.")
        if self.accelerator.sync_gradients:
            self._supply_closure(model)
        return torch.zeros((), device=self.args.device)

    def _bare_optimizer(self) -> ForwardOptimizer:
        optimizer = self.optimizer
        while not isinstance(optimizer, ForwardOptimizer):
            optimizer = optimizer.optimizer
        return optimizer

    def _use_average(self, mode: bool) -> None:
        if isinstance(optimizer := self._bare_optimizer(), SubspaceUCB):
            optimizer.use_average(mode)

    def _supply_closure(self, model: nn.Module) -> None:
        """Hook into the `optimizer.step()` that the training loop is about to call."""
        optimizer = self._bare_optimizer()
        if self._decouples:  # the penalty is the optimizer's own option
            optimizer.param_groups[0]["weight_decay"] = optimizer.defaults["weight_decay"]

        def begin(*_: Any) -> Any:
            self._forward_step.has_loss = False
            return (optimizer, counting_once(partial(self._closure, model), [self, self.state])), {}

        self._forward_step.hooks += [
            optimizer.register_step_pre_hook(begin),
            optimizer.register_step_post_hook(lambda *_: self._record(optimizer)),
        ]

    def _record(self, optimizer: ForwardOptimizer) -> None:
        report, self._forward_step.has_loss = optimizer.last_step, False
        assert report is not None
        self._reports.append(report)
        self._uncounted += report.loss
        if self._decouples and self.args.weight_decay and report.accepted:
            self._decay(optimizer.param_groups[0])

    @torch.no_grad()
    def _decay(self, group: dict[str, Any]) -> None:
        """The Trainer's first group holds the weights that decay."""
        rate = self.args.learning_rate
        rate = rate if rate < _SMALLEST_MULTIPLIER else TrainingArguments.learning_rate
        schedule = group["lr"] / (group.get("initial_lr") or math.inf)
        for param in group["params"]:
            if param.requires_grad and not is_packed(param):
                param.mul_(1 - schedule * rate * self.args.weight_decay)

    def _maybe_log_save_evaluate(self, tr_loss: Tensor, *args: Any, **kwargs: Any) -> Any:
        """The loop's running loss gets the step's here, past the filter that would hide a NaN.

        After the last step the model takes the averaged weights, to be evaluated and saved.
        """
        if self.control.should_training_stop:
            self._use_average(True)
        tr_loss += self._uncounted
        self._uncounted = 0.0
        return super()._maybe_log_save_evaluate(tr_loss, *args, **kwargs)

    def _forget_step(self) -> None:
        for hook in self._forward_step.hooks:
            hook.remove()
        self._forward_step = _Step()

    def train(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().train(*args, **kwargs)
        finally:
            self._forget_step()

    def _closure(self, model: nn.Module) -> tuple[Tensor, int]:
        found, self._forward_step.has_loss = self._loss(model), True
        return found

    def _loss(self, model: nn.Module) -> tuple[Tensor, int]:
        total, shifted = self._forward_step.pending[0][1], self._loss_shifts_labels
        # Such a loss is already a micro-batch's share of the step's. An override that names the
        # count may divide by it, and it is left out for the models' own losses, as some ignore it.
        scaled, method = getattr(self, "loss_is_scaled_for_ga", None), type(self).compute_loss
        names_it = "num_items_in_batch" in inspect.signature(method).parameters
        if not (
            scaled or self.compute_loss_func or (names_it and method is not Trainer.compute_loss)
        ):
            total = None
        if scaled is None:
            is_counted = self.model_accepts_loss_kwargs and total is not None
            scaled = is_counted or self.compute_loss_func is not None
        compute = partial(self.compute_loss, model, num_items_in_batch=total)
        with self.compute_loss_context_manager(), closing(self._micro_batches()) as batches:
            if not scaled:
                return joined_loss(
                    (compute(copy(x)), count_targets(x, shifted=shifted)) for x in batches
                )
            loss = torch.stack([settled(compute(x)) for x in batches]).sum()
        return loss, 1 if total is None else int(total)

    def _micro_batches(self) -> Generator[Any, None, None]:
        """As in the usual loop, `sync_gradients` marks the last. TRL acts on it once a step."""
        *earlier, last = (copy(inputs) for inputs, _ in self._forward_step.pending)
        self.accelerator.sync_gradients = False
        try:
            yield from earlier
        finally:
            self.accelerator.sync_gradients = True
        yield last

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self._forward_step.has_loss:
            return
        if "loss" in logs and self._reports:
            logs.pop("grad_norm", None)
            logs |= step_statistics(self._reports)
            self._reports = []
        super().log(logs, *args, **kwargs)


def forward_only(trainer: type[_T]) -> type[_T]:
    """Return a subclass of any `Trainer` that steps as `ForwardTrainer` does.

    That is `class Mine(ForwardTrainer, trainer)`, whose bases may come in either order.
    """
    if not (isinstance(trainer, type) and issubclass(trainer, Trainer)):
        raise TypeError(f"forward_only takes a subclass of Trainer, not {trainer!r}.")
    if issubclass(trainer, ForwardTrainer):
        return trainer
    return new_class(f"Forward{trainer.__name__}", (ForwardTrainer, trainer))
