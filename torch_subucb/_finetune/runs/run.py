"""Set up one training run in memory, and take its steps and evaluations."""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._directions.streams import derive
from ..._optimizer.base import ForwardOptimizer
from ..._optimizer.subspace_ucb import SubspaceUCB
from ..config import GENERATING, Config
from ..data.dataset import load_data
from ..errors import UsageError, suggestion
from ..formats import fastest_dtype, keep_packed
from ..models import load_model_config, load_tokenizer
from ..named import load_named
from ..starts import follow_adapter
from ..tasks.base import Batch
from ..tasks.kinds import head_of, kind_of
from .assembly import assemble, labels_of
from .batches import Batches, chunks
from .examples import Examples
from .meters import Meter, Spent
from .methods import (
    BACKPROP,
    check_method,
    freeze_what_we_leave,
    is_black_box,
    make_optimizer,
    step_through_closure,
)

_DATED = re.compile("strftime_now|date_string|datetime")
PATIENCE = 3  # validations with no gain, after which a run with no budget stops
LEAST_GAIN = 0.002  # of the first validation's score
FEWEST_STEPS = 100
WARM_UP = 5  # steps of the linear schedule
MOST_BAD_STEPS = 20  # in a row, with a loss that is not finite


def _settings_of(model: Any, tokenizer: Any) -> tuple[Any, str]:
    return tokenizer.chat_template, str(getattr(model, "generation_config", None))


class Run:
    """Given `accept`, it goes on with an earlier run, so it chooses no format and no dtype.

    `accept` is then called once the data is read, and before any code of the user's is loaded.
    """

    def __init__(
        self,
        config: Config,
        *,
        chooses_dtype: bool = False,
        accept: Callable[[Run], None] | None = None,
    ) -> None:
        self.config = config
        train, task = config.train, config.task
        if train.threads:
            torch.set_num_threads(train.threads)
        self._chosen = follow_adapter(config)
        if accept is None:
            self._load_code()
            self._chosen |= keep_packed(config)
        model = config.model
        stored, tokenizer = load_model_config(model), load_tokenizer(model, model.start)
        chats = bool(tokenizer.chat_template) and not stored.is_encoder_decoder
        self.data = data = load_data(config, chats=chats)
        self.columns = data.columns
        task.check()
        if not task.date and _DATED.search(str(tokenizer.chat_template)):
            task.date = str(date.today())  # so that a run resumes on the same tokens
        if chooses_dtype and not model.start and not is_black_box(config):
            self._chosen |= fastest_dtype(model, stored)
        kind, labels = kind_of(config, self.columns, stored), labels_of(config, data)

        torch.manual_seed(train.seed)  # for the new head and the adapter
        stop = tokenizer.eos_token_id if task.kind in GENERATING else None
        built = assemble(config, head_of(kind, labels, stored, text_only=model.text_only), stop)
        self.model, self.head = built.model, built.head
        self._chosen |= data.chosen | built.chosen
        self.labels = (
            self.head.labels if labels and {*labels} == {*(self.head.labels or ())} else labels
        )
        self._base_settings = None if config.model.start else _settings_of(self.model, tokenizer)
        self.task = kind(config, self.model, tokenizer, self.columns, self.labels)
        self.encoded = Examples(self.task, data, config)
        self.examples = self.encoded.splits
        if accept is not None:
            accept(self)
            self._load_code()
        self._black_box = task.objective != "loss" and is_black_box(config)
        self._batches = Batches(self.encoded, train)
        if train.tensors == "subspace-ucb":
            first = self._batches[0]
            self.task.ready(first)
            freeze_what_we_leave(self.model, lambda: self.task.loss(first))
        self.optimizer = make_optimizer(
            config.optimizer,
            self.model,
            built.new,
            seed=train.seed,
            differentiable=not self._black_box,
        )
        self.spent = Spent()
        self.losses: list[float] = []
        self.rejected, self.steps_by_rule = 0, dict[str, int]()
        self.curve: list[dict[str, float]] = []
        self.best: dict[str, Any] | None = None  # a point of the curve, and its weights

    def _load_code(self) -> None:
        self._backprop = check_method(self.config.optimizer) in BACKPROP
        if self.config.task.is_rewarded:
            load_named(self.config.task.objective, "task.objective")

    def announce(self) -> None:
        count = sum(param.numel() for param in self.trainable().values())
        self.encoded.announce(self._chosen, count)

    @property
    def changed_base(self) -> bool:
        """Return whether the template or the generation settings may differ from the base's."""
        return _settings_of(self.model, self.task.tokenizer) != self._base_settings

    def structure(self) -> str | None:
        """Return what the latest step found, in one line, if it read the model's output."""
        if isinstance(self.optimizer, SubspaceUCB) and not self._black_box:
            with suppress(ValueError):  # no step has had a finite loss
                return self.optimizer.describe().summary
        return None

    @property
    def progress(self) -> float:
        """Return the share of the budget spent, by whichever limit is nearest.

        With none it is 0.
        """
        train, spent = self.config.train, self.spent
        limits = (
            (spent.steps, train.steps),
            (spent.steps, train.epochs and math.ceil(train.epochs * self._batches.per_epoch)),
            (spent.forwards, train.forwards),
            (spent.seconds, train.seconds),
        )
        return max((used / limit for used, limit in limits if limit), default=0.0)

    @property
    def has_converged(self) -> bool:
        """Return whether it has no budget, and its latest validations have not improved."""
        scores = list(map(self._score, self.curve))
        if self.config.train.has_budget or len(scores) <= PATIENCE:
            return False
        gain = max(scores[-PATIENCE:]) - max(scores[:-PATIENCE])
        return self.spent.steps >= FEWEST_STEPS and gain <= LEAST_GAIN * abs(scores[0])

    def _score(self, point: dict[str, float]) -> float:
        metric = self.config.train.best_by or self.config.task.metric
        if metric not in point:
            raise UsageError(f"This task does not measure {metric}. {suggestion(metric, point)}")
        return -point["loss"] if metric == "loss" else point[metric]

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

    def _use_average(self, mode: bool) -> None:
        """The averaged weights are the ones that a run validates and saves."""
        if isinstance(self.optimizer, SubspaceUCB):
            self.optimizer.use_average(mode)

    def _validate(self) -> None:
        spent = self.spent
        self._use_average(True)
        if not self.curve or self.curve[-1]["step"] < spent.steps:
            place = {"step": spent.steps, "seconds": spent.seconds, "forwards": spent.forwards}
            self.curve.append({**place, "progress": self.progress, **self.evaluate("validation")})
            if self.config.train.keep_best:
                self._keep_if_best(self.curve[-1])

    def _keep_if_best(self, point: dict[str, float]) -> None:
        """The best weights wait on the disk, since all of a model's may train."""
        best = -math.inf if self.best is None else self._score(self.best["point"])
        if self._score(point) > best:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                path = Path(folder, "best.pt")
                torch.save({name: x.detach() for name, x in self.trainable().items()}, path)
                self.best = {"point": point, "weights": torch.load(path, "cpu", mmap=True)}

    def use_best(self) -> dict[str, float]:
        """Put the weights that the run ends with in the model, and return their validation."""
        if self.best is None or self.diverged:
            return self.curve[-1]
        self.set_weights(self.best["weights"])
        return self.best["point"]

    def measure_best_again(self) -> None:
        if self.best is not None:
            latest = {name: x.detach().clone() for name, x in self.trainable().items()}
            self.set_weights(self.best["weights"])
            self.best["point"] = self.best["point"] | self.evaluate("validation")
            self.set_weights(latest)

    def _is_validation_due(self) -> bool:
        """With a budget, validations are even if the best is kept, and else at ..., 1/4, 1/2, 1.

        With none, they take about a sixth of the time at most, and thin out as the run goes on.
        """
        train, last = self.config.train, self.curve[-1]
        if not train.has_budget:
            batches = len(self.examples["validation"]) / (train.batch_size * train.accumulate)
            return self.spent.steps - last["step"] >= max(20, 2 * batches, last["step"] / 10)
        count = train.evaluations
        marks = [(count - n) / count if train.keep_best else 0.5**n for n in range(count)]
        return any(last["progress"] < mark <= self.progress for mark in marks)

    @torch.no_grad()
    def set_weights(self, weights: dict[str, Tensor]) -> None:
        for name, param in self.trainable().items():
            param.copy_(weights[name])

    def steps(self) -> Iterator[None]:
        """Train, and pause after each step."""
        self._validate()
        first = self._batches[0][:1]
        self.task.ready(first)
        meter = Meter(self.model, lambda: self.task.forward(first), self.spent)
        while self.progress < 1 and not (self.diverged or self.has_converged):
            batches = self._batches[self.spent.steps]
            self._use_average(False)  # before any rollouts are sampled
            if self.config.train.schedule == "linear":
                self._set_rate(min((self.spent.steps + 1) / WARM_UP, 1, 2 * (1 - self.progress)))
            with meter.step(batches):
                self.losses.append(self._step(batches))
            if self._is_validation_due():
                self._validate()
            yield
        self._validate()

    def _set_rate(self, share: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = share * group.setdefault("initial_lr", group["lr"])

    def _step(self, batches: Sequence[Batch]) -> float:
        optimizer: Any = self.optimizer
        if self._backprop:
            optimizer.zero_grad()
            counts = [max(self.task.count(batch), 1) for batch in batches]
            total = 0.0
            for batch, count in zip(batches, counts, strict=True):
                loss = self._closure([batch])() * (count / sum(counts))
                loss.backward()
                total += loss.item()
            optimizer.step()
            return total
        if not isinstance(optimizer, ForwardOptimizer):
            return step_through_closure(optimizer, self._closure(batches))
        optimizer.step(self._closure(batches))
        assert optimizer.last_step is not None
        self.rejected += not optimizer.last_step.accepted
        if rule := optimizer.last_step.rule:
            self.steps_by_rule[rule] = self.steps_by_rule.get(rule, 0) + 1
        return optimizer.last_step.loss

    def _closure(self, batches: Sequence[Batch]) -> Callable[[], Any]:
        self.task.ready(batches)
        if self._black_box:
            return torch.no_grad()(lambda: 1 - self.task.objective(batches))
        if self.config.task.objective == "loss":
            return lambda: self.task.loss(batches)
        torch.manual_seed(derive(self.config.train.seed, self.spent.steps))  # as after resuming
        return self.task.rewarded(batches)

    def trainable(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.model.named_parameters() if p.requires_grad}

    def record(self) -> dict[str, Any]:
        """Return the history that results and checkpoints both hold."""
        return {
            "spent": asdict(self.spent),
            "rejected_steps": self.rejected,
            "steps_by_rule": self.steps_by_rule,
            "validation": self.curve,
            "train_loss": self.losses,
        }

    def state_dict(self) -> dict[str, Any]:
        """Return a checkpoint. Its weights are the averaged ones, so that `predict` can use it."""
        self._use_average(True)
        return {
            **self.record(),
            "weights": {name: param.detach() for name, param in self.trainable().items()},
            "optimizer": self.optimizer.state_dict(),
            "best": self.best,
            "labels": self.labels,
            "columns": self.columns,
            "template": self.task.tokenizer.chat_template,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.set_weights(state["weights"])
        self.spent, self.rejected = Spent(**state["spent"]), state["rejected_steps"]
        self.curve, self.losses = state["validation"], state["train_loss"]
        self.steps_by_rule = state.get("steps_by_rule", {})
        self.best = state.get("best") if self.config.train.keep_best else None
