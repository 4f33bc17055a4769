"""Order the training examples, as a function of the seed and the step alone."""

from __future__ import annotations

import math
import random
from itertools import count

from ..config import TrainConfig
from ..tasks.base import Example
from .examples import Examples

_SORTED_TOGETHER = 16  # batches


class Batches:
    """An epoch takes the shards in turn, and shuffles each."""

    def __init__(self, examples: Examples, config: TrainConfig) -> None:
        self._examples, self._config = examples, config
        self._size = config.batch_size * config.accumulate
        self._place, self._batches = (-1, 0), list[list[Example]]()

    def _steps_in(self, shard: int) -> int:
        if shard == len(self._examples.lengths):
            self._examples.shard(shard)
        return math.ceil(self._examples.lengths[shard] / self._size)

    @property
    def per_epoch(self) -> int:
        """Return the steps in an epoch.

        That is an estimate, until all the shards have been seen.
        """
        seen = len(self._examples.lengths)
        return sum(map(self._steps_in, range(seen))) * self._examples.shards // seen

    def __getitem__(self, step: int) -> list[list[Example]]:
        """Return the step's micro-batches."""
        epoch, shard = 0, 0
        for number in count():
            if number == self._examples.shards:
                epoch, step = divmod(step + self.per_epoch, self.per_epoch)
            if step < self._steps_in(shard := number % self._examples.shards):
                break
            step -= self._steps_in(shard)
        if (epoch, shard) != self._place:
            self._place, self._batches = (epoch, shard), self._shuffled(epoch, shard)
        return chunks(self._batches[step], self._config.batch_size)

    def _shuffled(self, epoch: int, shard: int) -> list[list[Example]]:
        stream, examples = (
            random.Random(f"{self._config.seed} {epoch}"),
            self._examples.shard(shard),
        )
        batches = []
        for group in chunks(stream.sample(examples, len(examples)), self._size * _SORTED_TOGETHER):
            if self._config.group_by_length:
                group.sort(key=lambda example: len(example.ids))
            batches += chunks(group, self._size)
        stream.shuffle(batches)
        return batches


def chunks(items: list[Example], size: int) -> list[list[Example]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
