"""One training run in memory: its set-up, steps and evaluations."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from .batches import Batches
from .config import Config
from .data import load_splits
from .delimited import column_key
from .labels import find_labels
from .meters import Meter, Spent
from .methods import BACKPROP, check_method, make_optimizer
from .metrics import evaluate, score
from .models import add_adapter, load_base, load_tokenizer
from .tasks import Example, columns_of, make_task

DEFAULT_STEPS = 300
MOST_BAD_STEPS = 20  # in a row, with a loss that is not finite


class Run:
    def __init__(self, config: Config) -> None:
        self.config = config
        train, task = config.train, config.task
        self._backprop = check_method(config.optimizer) in BACKPROP
        if train.threads:
            torch.set_num_threads(train.threads)
        rows = load_splits(config.data, columns_of(task))
        self.labels = None
        if task.kind == "classification":
            self.labels = list(
                task.label_words or find_labels(rows["train"], column_key(task.label))
            )
        head = self.labels is not None and not task.label_words

        torch.manual_seed(train.seed)  # for the new head and the adapter
        tokenizer = load_tokenizer(config.model.name)
        base, new = load_base(config.model, self.labels if head else None)
        self.model = add_adapter(base, config.model, new, head=head)
        self.task = make_task(task, self.model, tokenizer, config.data.max_length, self.labels)
        self.examples = {name: [self.task.encode(row) for row in rows[name]] for name in rows}
        self.optimizer = make_optimizer(
            config.optimizer,
            self.model,
            new,
            seed=train.seed,
            differentiable=task.objective == "loss",
        )
        self._batches = Batches(self.examples["train"], train)
        self.spent = Spent()
        self.losses: list[float] = []
        self.rejected = 0
        self.curve: list[dict[str, float]] = []

    @property
    def progress(self) -> float:
        """The share of the budget spent. Whichever limit is nearest counts."""
        train, spent = self.config.train, self.spent
        steps = train.steps or (None if train.forwards or train.seconds else DEFAULT_STEPS)
        limits = (
            (spent.steps, steps),
            (spent.forwards, train.forwards),
            (spent.seconds, train.seconds),
        )
        return max(used / limit for used, limit in limits if limit)

    @property
    def diverged(self) -> bool:
        recent = self.losses[-MOST_BAD_STEPS:]
        if len(recent) == MOST_BAD_STEPS and not any(map(math.isfinite, recent)):
            return True
        return bool(self.curve) and not math.isfinite(self.curve[-1]["loss"])

    def evaluate(self, split: str) -> dict[str, float]:
        return evaluate(self.task, self.examples[split], self.config.train.batch_size)

    def _validate(self) -> None:
        spent = self.spent
        if not self.curve or self.curve[-1]["step"] < spent.steps:
            place = {"step": spent.steps, "seconds": spent.seconds, "forwards": spent.forwards}
            self.curve.append({**place, "progress": self.progress, **self.evaluate("validation")})

    def steps(self) -> Iterator[None]:
        """Train, pausing after each step. Validate at ..., 1/4, 1/2 and all of the budget."""
        self._validate()
        typical = self._batches.typical()
        meter = Meter(lambda: self.task.loss(typical), self.model.device, self.spent)
        marks = [0.5**n for n in range(self.config.train.evaluations)]
        while self.progress < 1 and not self.diverged:
            batches = self._batches[self.spent.steps]
            with meter.step():
                self.losses.append(self._step(batches))
            if any(self.curve[-1]["progress"] < mark <= self.progress for mark in marks):
                self._validate()
            yield
        self._validate()

    def _step(self, batches: Sequence[Sequence[Example]]) -> float:
        if self._backprop:
            self.optimizer.zero_grad()
            counts = [sum(len(example.targets) for example in batch) for batch in batches]
            total = 0.0
            for batch, count in zip(batches, counts, strict=True):
                loss = self.task.loss([batch]) * (count / sum(counts))
                loss.backward()
                total += loss.item()
            self.optimizer.step()
            return total

        def closure() -> Any:
            objective = self.config.task.objective
            if objective == "loss":
                return self.task.loss(batches)
            return 1 - score(self.task, batches)[objective]

        optimizer: Any = self.optimizer
        optimizer.step(closure)
        self.rejected += not optimizer.last_step.accepted
        return optimizer.last_step.loss

    def trainable(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.model.named_parameters() if p.requires_grad}

    def record(self) -> dict[str, Any]:
        """The history that results and checkpoints both hold."""
        return {
            "spent": asdict(self.spent),
            "rejected_steps": self.rejected,
            "validation": self.curve,
            "train_loss": self.losses,
        }

    def state_dict(self) -> dict[str, Any]:
        weights = {name: param.detach() for name, param in self.trainable().items()}
        return {**self.record(), "weights": weights, "optimizer": self.optimizer.state_dict()}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        for name, param in self.trainable().items():
            param.copy_(state["weights"][name])
        self.spent, self.rejected = Spent(**state["spent"]), state["rejected_steps"]
        self.curve, self.losses = state["validation"], state["train_loss"]
