"""MeZO's few-shot protocol: RoBERTa-large scores words at a mask, with 16 examples a class.

The splits and prompts are LM-BFF's. A run is checked ten times on its split's dev rows, and the
best of those is tested on at most 1,000 rows.
"""

from __future__ import annotations

import argparse
import csv
import random
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from .common import print_table, remembered
from .methods import OURS
from .runs import Run
from .tasks import MaskWords, Row

SPLITS, CHECKS, MOST_TESTED = (13, 21, 42), 10, 1000
FOLDERS = {"SST-2": "SST-2", "TREC": "trec"}
PROMPTS = {"SST-2": "{text} It was{mask}.", "TREC": "{mask}: {text}"}
WORDS = {"SST-2": "terrible great", "TREC": "Description Entity Expression Human Location Number"}


@dataclass
class KShot(MaskWords):
    held_out: int = 0
    split: int = SPLITS[0]

    @property
    def words(self) -> list[str]:
        return WORDS[self.data].split()

    def _file(self, name: str) -> list[Row]:
        (path,) = Path("data/k-shot", FOLDERS[self.data]).glob(f"{name}.?sv")
        with path.open(newline="") as lines:
            if path.suffix == ".csv":
                pairs = [(text, label) for label, text in csv.reader(lines)]
            else:
                pairs = list(csv.reader(lines, delimiter="\t", quoting=csv.QUOTE_NONE))[1:]
        return [{"text": text, "label": int(label)} for text, label in pairs]

    def _read(self) -> list[Row]:
        return self._file(f"16-{self.split}/train")

    @cached_property
    def test_rows(self) -> list[Row]:
        rows = self._file("test")
        return random.Random(0).sample(rows, min(len(rows), MOST_TESTED))

    def prompt(self, row: Row) -> str:
        return PROMPTS[self.data].format(text=row["text"], mask=self._tokenizer.mask_token)

    def validate(self, model: Any) -> dict[str, float]:
        dev = self.score(model, self._file(f"16-{self.split}/dev"))
        return dev | {"test": self.score(model, self.test_rows)["accuracy"]}


def tested(data: str, trains: str, split: int, steps: int) -> float:
    """Return the test accuracy at the check that did best on the dev rows."""

    def checks() -> list[dict[str, float]]:
        run = Run(KShot("roberta-large", data, trains, split=split), OURS, {}, split)
        return [run.until("steps", steps * (n + 1) // CHECKS) for n in range(CHECKS)]

    points = remembered("k-shot", (data, trains, split, steps), checks)
    return max(points, key=lambda point: (point["accuracy"], -point["loss"]))["test"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    steps, rows = parser.parse_args().steps, []
    torch.set_num_threads(1)
    for data in FOLDERS:
        for trains in ("default", "linear"):
            found = list(map(partial(tested, data, trains, steps=steps), SPLITS))
            rows.append([data, trains, *(f"{100 * x:.1f}" for x in (*found, fmean(found)))])
    print_table(["task", "targets", *(f"split {split}" for split in SPLITS), "mean"], rows)
