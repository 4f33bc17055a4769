"""Turn a run's rows into examples, and say what became of them."""

from __future__ import annotations

import math
import random
import re
import sys
from collections import Counter
from collections.abc import Iterable

from ..config import Config
from ..data.dataset import MOST_HELD, Data
from ..data.records import Row
from ..data.sampling import Skips
from ..errors import UsageError, escaped, note
from ..quiet import progress
from ..tasks.base import MARKS, Example, Task
from .unused import unused_fields

AT_ONCE = 2**21  # bytes of rows, beyond which they are encoded a shard at a time
SHARD = 2**18
_SHOWN = 1500  # characters of an example


class Examples:
    """`splits` has the first shard of the training data, and the other splits whole."""

    def __init__(self, task: Task, data: Data, config: Config) -> None:
        task.check(data.sample)
        self._task, self._data, self._strict = task, data, config.data.strict
        self._counts = {name: Counter[str]() for name in ("truncated", "dropped_tokens")}
        added = task.tokenizer.added_tokens_decoder.values()
        special = [re.escape(x.content) for x in added if x.special and x.content.strip()]
        self._special, self._spelt = re.compile("|".join(special) or "$^"), dict[str, str]()
        self._skips = {split: Skips(self._strict) for split in data.rows}
        rows, step = data.rows["train"], config.train.batch_size * config.train.accumulate
        self._rows, self._shards = rows[: data.sizes["train"]], [rows]
        if len(rows) * rows.row_bytes > AT_ONCE and "validation" in data.rows:
            size = step * math.ceil(SHARD / rows.row_bytes / step)
            shards = [self._rows[n : n + size] for n in range(0, len(self._rows), size)]
            first = random.Random(config.train.seed).randrange(max(len(shards) - 1, 1))
            self._shards = shards[first:] + shards[:first]
        self.splits = {
            split: self._encode(split, self._shards[0] if split == "train" else rows, count=True)
            for split, rows in data.rows.items()
        }
        for split, skips in self._skips.items():
            skips.settle(split)
        self._told, self.lengths = self._skips["train"].count, [len(self.splits["train"])]
        if "validation" not in self.splits:
            self._hold_out()
        self._report_spelt()
        if task.gaps:
            note(f"{task.gaps:,} rows lack a field of the prompt. It is left empty there.")
        self._latest = 0, self.splits["train"]
        for number in progress(range(self.shards) if self._strict else (), "checking", "shards"):
            self.shard(number)

    def _encode(self, split: str, rows: Iterable[Row], *, count: bool) -> list[Example]:
        skips, examples = self._skips[split] if count else Skips(), list[Example]()
        shown = progress(rows, f"tokenising {split}", "rows")
        for used, encoded in enumerate(skips.each(shown, self._encode_row), start=1):
            examples += encoded
            if used == self._data.sizes[split]:
                break
        self._counts["truncated"][split] += count * sum(x.dropped > 0 for x in examples)
        self._counts["dropped_tokens"][split] += count * sum(x.dropped for x in examples)
        return examples

    def _encode_row(self, row: Row) -> list[Example]:
        """A special token in a row's text is read as that token, as it is by a server."""
        if found := self._special.search(str(row.cells)):
            self._spelt.setdefault(row.origin, found[0])
        return self._task.encode(row)

    def _report_spelt(self) -> None:
        if self._spelt:
            origin, token = next(iter(self._spelt.items()))
            note(
                f"{len(self._spelt):,} rows spell out a special token, as {origin} does {token}. "
                "The model gets that token, and not its letters."
            )

    def _hold_out(self) -> None:
        chunks = self.splits["train"]
        held = self._data.sizes["validation"] or min(max(len(chunks) // 10, 1), MOST_HELD)
        if held >= len(chunks):
            raise UsageError(
                f"{len(chunks)} examples are too few to hold out {held} for validation."
            )
        self.splits |= {"train": chunks[:-held], "validation": chunks[-held:]}
        self.lengths = [len(chunks) - held]

    @property
    def shards(self) -> int:
        return len(self._shards)

    def shard(self, number: int) -> list[Example]:
        """Return a shard's examples.

        Shards are first asked for in order, and `lengths` then grows.
        """
        if self._latest[0] != number:
            new = number == len(self.lengths)
            self._latest = number, self._encode("train", self._shards[number], count=new)
            if new:
                self.lengths.append(len(self._latest[1]))
        return self._latest[1]

    def report_later_shards(self) -> None:
        self._report_spelt()
        if (skips := self._skips["train"]).count > self._told:
            skips.report("train")

    def counts(self) -> dict[str, dict[str, int]]:
        """Return what was skipped and dropped, among the rows that have been encoded."""
        skipped = {split: skips.count for split, skips in self._skips.items()}
        return {"skipped_rows": skipped, **{name: dict(x) for name, x in self._counts.items()}}

    def announce(self, chosen: dict[str, object], trainable: int) -> None:
        task, text = self._task, self._task.show(self.splits["train"][0])
        if len(text) > _SHOWN:
            text = f"{text[: _SHOWN // 2]} [...] {text[-_SHOWN // 2 :]}"
        totals = {name: sum(counts.values()) for name, counts in self.counts().items()}
        sizes = ", ".join(f"{len(part):,} {name}" for name, part in sorted(self.splits.items()))
        if self.shards > 1:
            sizes += f", so far: the {len(self._rows):,} training rows are tokenised as needed"
        settings = "".join(f", {key}={x!r}" for key, x in chosen.items() if key != "task.kind")
        others = (rows for split, rows in self._data.rows.items() if split != "train")
        late = [row for rows in self._data.rows.values() for row in rows.novel]
        unused = unused_fields(task, [late, self._shards[0], *others])
        lines = [f"Chose task.kind={task.config.kind}{settings}."]
        if unused:
            lines.append(f"Not used: {', '.join(unused)}.")
        lines += [
            f"The first example, with what is trained on in {MARKS}:",
            *(f"  | {line}" for line in text.split("\n")),
            f"{trainable:,} trainable parameters. Examples: {sizes}.",
            f"{totals['skipped_rows']:,} rows skipped. {totals['dropped_tokens']:,} tokens "
            f"dropped, from {totals['truncated']:,} examples shortened to {task.max_length}.",
        ]
        print(escaped("\n".join(lines)), file=sys.stderr)
