"""A Lightning module trains here through `SubspaceUCB`'s closure, in place of backprop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._checks import require_count
from .._extras import require
from .._hooks.closures import count_targets
from .._optimizer.subspace_ucb import SubspaceUCB
from .._rules.report import StepReport
from ._steps import joined_loss, step_statistics

require("lightning", "lightning")

from lightning import LightningModule  # noqa: E402


class ForwardModule(LightningModule, ABC):
    """Write `compute_loss` in place of `training_step`.

    `configure_optimizers` may be overridden as usual. A scheduler advances by its `interval` and
    `frequency`, except `ReduceLROnPlateau`, which is yours to step. Training ends with the
    averaged weights in the module, as after `SubspaceUCB.use_average`.

    Args:
        accumulate: Batches to a step. It replaces the Trainer's `accumulate_grad_batches`.
    """

    def __init__(self, accumulate: int = 1) -> None:
        super().__init__()
        require_count("accumulate", accumulate)
        self.automatic_optimization = False
        self.accumulate = accumulate
        self._pending: list[Any] = []
        self._logs: list[Callable[[], None]] | None = None  # that wait for the end of a step

    @abstractmethod
    def compute_loss(self, batch: Any) -> Tensor:
        """Return the batch's mean loss. It is called several times a step."""

    def count_targets(self, batch: Any) -> int:
        """Count what that loss is the mean of: `labels` that are not -100, or else examples."""
        return count_targets(batch)

    def on_fit_start(self) -> None:
        if self.trainer.precision == "16-mixed":
            raise NotImplementedError(
                "precision='16-mixed' scales gradients, and there are none. Use 'bf16-mixed'."
            )

    def on_train_end(self) -> None:
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, SubspaceUCB):
                optimizer.use_average()

    def configure_optimizers(self) -> Any:
        return SubspaceUCB(self.parameters())

    def training_step(self, batch: Any, index: int) -> None:
        self._pending = [*self._pending, batch] if index % self.accumulate else [batch]
        last = self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches
        if (index + 1) % self.accumulate and not last:
            return
        batches, self._pending = self._pending, []
        report = self._step(batches)
        self.log_dict({"loss": report.loss, **step_statistics([report])})
        counts = {"step": index + 1} | ({"epoch": self.current_epoch + 1} if last else {})
        for config in self.trainer.lr_scheduler_configs:
            due = config.interval in counts and counts[config.interval] % config.frequency == 0
            if due and not isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step()

    def _step(self, batches: list[Any]) -> StepReport:
        """Lightning's hooks, and what `compute_loss` logs, happen once however often it runs."""
        optimizer, logged = self.optimizers(), list[list[Callable[[], None]]]()

        def closure() -> tuple[Tensor, int]:
            self._logs = []
            found = joined_loss((self.compute_loss(x), self.count_targets(x)) for x in batches)
            logged.append(self._logs)
            return found

        def begin(_: Any, args: Any, kwargs: Any) -> Any:
            kwargs["closure"]()  # Lightning's own, which calls `on_before_optimizer_step`
            return args, kwargs | {"closure": closure}

        try:
            with optimizer.optimizer.register_step_pre_hook(begin):
                optimizer.step()
        finally:
            self._logs = None
        for log in logged[0]:
            log()
        return optimizer.optimizer.last_step

    def log(self, name: str, value: Any, *args: Any, **kwargs: Any) -> None:
        if self._logs is None:
            return super().log(name, value, *args, **kwargs)
        value = value.item() if isinstance(value, Tensor) else value
        return self._logs.append(partial(self.log, name, value, *args, **kwargs))
