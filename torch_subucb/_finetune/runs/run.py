"""One training run in memory: its set-up, steps and evaluations."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from ..._optimizer.subspace_ucb import SubspaceUCB
from ..._structure.targets import best_targets
from ..config import Config
from ..data.dataset import load_data
from ..data.labels import find_labels
from ..data.templates import Field
from ..errors import UsageError, suggestion
from ..models import add_adapter, is_encoder, load_base, load_tokenizer
from ..quantized import BITS
from ..tasks.base import Batch
from ..tasks.kinds import head_of, kind_of
from .batches import Batches, chunks
from .examples import announce, encode_all
from .meters import Meter, Spent
from .methods import BACKPROP, check_method, make_optimizer

DEFAULT_STEPS = 300
_CLASSES = ("classification", "choice")
MOST_BAD_STEPS = 20  # in a row, with a loss that is not finite


class Run:
    def __init__(self, config: Config) -> None:
        self.config = config
        train, task = config.train, config.task
        self._backprop = (method := check_method(config.optimizer)) in BACKPROP
        if method.startswith("adamw") and config.model.quantize in BITS:
            raise UsageError(
                f"{method} needs a backward pass, and the {config.model.quantize} kernel has none. "
                "Set model.quantize=nf4 for QLoRA."
            )
        if train.threads:
            torch.set_num_threads(train.threads)
        data = load_data(config)
        self.columns, self._chosen = data.columns, data.chosen
        task.check()
        kind = kind_of(config, self.columns, encoder=is_encoder(config.model.name))
        self.labels = list(task.label_words) if task.label_words and task.kind in _CLASSES else None
        if self.labels is None and task.kind in ("classification", "multi-label"):
            label, rows = Field(task.label, self.columns), data.rows["train"][: data.sizes["train"]]
            if not label.known:
                origin, hint = data.sample[0].origin, suggestion(task.label, self.columns)
                raise UsageError(f"{origin}: there is no `{task.label}`. {hint}")
            several, withheld = task.kind == "multi-label", config.rules > 1
            self.labels = find_labels(rows, label, several=several, may_withhold=withheld)
        head = head_of(kind, self.labels)

        torch.manual_seed(train.seed)  # for the new head and the adapter
        tokenizer = load_tokenizer(config.model.name)
        base, new = load_base(config.model, head)
        model = config.model
        if model.adapter == "lora" and model.targets is None and config.rules > 1:
            model.targets = self._chosen["model.targets"] = best_targets(base) or "peft"
        model = replace(model, targets=model.targets or "peft")
        self.model = add_adapter(base, model, new, head=head is not None)
        self.task = kind(config, self.model, tokenizer, self.columns, self.labels)
        self.encoded = encode_all(self.task, data, strict=config.data.strict)
        self.examples = self.encoded.splits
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
        self.best: dict[str, Any] | None = None  # a point of the curve, and its weights

    def announce(self) -> None:
        count = sum(param.numel() for param in self.trainable().values())
        announce(self.task, self.encoded, self._chosen, count)

    def structure(self) -> str | None:
        """What the latest step found, in one line, if it read the model's output."""
        if isinstance(self.optimizer, SubspaceUCB) and self.config.task.objective == "loss":
            with suppress(ValueError):  # no step has had a finite loss
                return self.optimizer.describe().summary
        return None

    @property
    def progress(self) -> float:
        """The share of the budget spent. Whichever limit is nearest counts."""
        train, spent = self.config.train, self.spent
        budgets = (train.steps, train.epochs, train.forwards, train.seconds)
        limits = (
            (spent.steps, train.steps if any(budgets) else DEFAULT_STEPS),
            (spent.steps, train.epochs and math.ceil(train.epochs * self._batches.per_epoch)),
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

    @torch.no_grad()
    def evaluate(self, split: str) -> dict[str, float]:
        ordered = sorted(self.examples[split], key=lambda example: len(example.ids))
        return self.task.measure(chunks(ordered, self.config.train.batch_size))

    def _validate(self) -> None:
        spent = self.spent
        if not self.curve or self.curve[-1]["step"] < spent.steps:
            place = {"step": spent.steps, "seconds": spent.seconds, "forwards": spent.forwards}
            self.curve.append({**place, "progress": self.progress, **self.evaluate("validation")})
            if self.config.train.keep_best:
                self._keep_if_best(self.curve[-1])

    def _keep_if_best(self, point: dict[str, float]) -> None:
        objective = self.config.task.objective
        sign = -1 if objective == "loss" else 1
        if self.best is None or sign * point[objective] > sign * self.best["point"][objective]:
            weights = {
                name: p.detach().to("cpu", copy=True) for name, p in self.trainable().items()
            }
            self.best = {"point": point, "weights": weights}

    @torch.no_grad()
    def set_weights(self, weights: dict[str, Tensor]) -> None:
        for name, param in self.trainable().items():
            param.copy_(weights[name])

    def steps(self) -> Iterator[None]:
        """Train, pausing after each step. Validate at ..., 1/4, 1/2 and all of the budget.

        To keep the best weights, it validates at even intervals instead.
        """
        self._validate()
        typical = self._batches.typical()
        meter = Meter(lambda: self.task.loss(typical), self.model.device, self.spent)
        count, even = self.config.train.evaluations, self.config.train.keep_best
        marks = [(count - n) / count if even else 0.5**n for n in range(count)]
        while self.progress < 1 and not self.diverged:
            batches = self._batches[self.spent.steps]
            with meter.step():
                self.losses.append(self._step(batches))
            if any(self.curve[-1]["progress"] < mark <= self.progress for mark in marks):
                self._validate()
            yield
        self._validate()

    def _step(self, batches: Sequence[Batch]) -> float:
        if self._backprop:
            self.optimizer.zero_grad()
            counts = [self.task.count(batch) for batch in batches]
            total = 0.0
            for batch, count in zip(batches, counts, strict=True):
                loss = self.task.loss([batch]) * (count / sum(counts))
                loss.backward()
                total += loss.item()
            self.optimizer.step()
            return total

        def closure() -> Any:
            if self.config.task.objective == "loss":
                return self.task.loss(batches)
            with torch.no_grad():
                return 1 - self.task.objective(batches)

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
        optimizer = self.optimizer.state_dict()
        return {**self.record(), "weights": weights, "optimizer": optimizer, "best": self.best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.set_weights(state["weights"])
        self.spent, self.rejected = Spent(**state["spent"]), state["rejected_steps"]
        self.curve, self.losses = state["validation"], state["train_loss"]
        self.best = state.get("best") if self.config.train.keep_best else None
