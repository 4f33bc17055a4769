"""The optimizer's defaults on deterministic functions, at d = 1,000, p = 2 and 200 steps."""

from __future__ import annotations

import statistics
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_subucb import SubspaceUCB

from .common import paper_ratio, print_table, remembered

D, STEPS, SEEDS = 1000, 200, 2
INDEX = torch.arange(1.0, D + 1, dtype=torch.float64)


def _squares(*parts: Tensor) -> Tensor:
    return sum(part.square().sum() for part in parts)


def _bdqrtic(x: Tensor) -> Tensor:
    s = x.square()
    return _squares(3 - 4 * x[:-4], s[:-4] + 2 * s[1:-3] + 3 * s[2:-2] + 4 * s[3:-1] + 5 * s[-1])


def _broyden(x: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(x, (1, 1))
    return _squares((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1)


def _powell(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return _squares(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


# Each function, and the pattern that its start repeats. Capitals are CUTEst's names.
FUNCTIONS: dict[str, tuple[Callable[[Tensor], Tensor], list[float]]] = {
    "sphere": (_squares, [1]),
    "ARWHEAD": (lambda x: ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum(), [1]),
    "BDQRTIC": (_bdqrtic, [1]),
    "BROYDN3DLS": (_broyden, [-1]),
    "COSINE": (lambda x: (x[:-1] ** 2 - x[1:] / 2).cos().sum(), [1]),
    "DQRTIC": (lambda x: _squares((x - INDEX) ** 2), [2]),
    "ENGVAL1": (lambda x: ((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3).sum(), [2]),
    "LIARWHD": (lambda x: _squares(2 * (x**2 - x[0]), x - 1), [4]),
    "NONDIA": (lambda x: _squares(x[0] - 1, 10 * (x[0] - x[:-1] ** 2)), [-1]),
    "NONDQUAR": (
        lambda x: _squares((x[:-2] + x[1:-1] + x[-1]) ** 2, x[0] - x[1], x[-2] - x[-1]),
        [1, -1],
    ),
    "POWELLSG": (_powell, [3, -1, 0, 1]),
    "POWER": (lambda x: (INDEX @ x**2) ** 2, [1]),
    "SROSENBR": (lambda x: _squares(10 * (x[1::2] - x[::2] ** 2), x[::2] - 1), [-1.2, 1]),
    "TRIDIA": (lambda x: (x[0] - 1) ** 2 + INDEX[1:] @ (2 * x[1:] - x[:-1]) ** 2, [1]),
}
METHODS = {
    "defaults": SubspaceUCB,
    "the paper's random-only": partial(SubspaceUCB.from_paper, ucb=False),
    "ucb=False": partial(SubspaceUCB, ucb=False),
}


def losses(name: str, method: str, seed: int) -> list[float]:
    """The first and the last."""
    function, pattern = FUNCTIONS[name]
    x = torch.tensor(pattern * (D // len(pattern)), dtype=torch.float64, requires_grad=True)
    optimizer, first = METHODS[method]([x], directions=2, seed=seed), function(x).item()
    for _ in range(STEPS):
        optimizer.step(lambda: function(x))
    return [first, function(x).item()]


def ratio(name: str, reference: str, seed: int) -> float:
    (start, theirs), (_, ours) = (
        remembered("deterministic", [name, method, seed], partial(losses, name, method, seed))
        for method in (reference, "defaults")
    )
    return paper_ratio(start, theirs, ours)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    references = list(METHODS)[1:]
    table = {
        name: [statistics.fmean(ratio(name, r, seed) for seed in range(SEEDS)) for r in references]
        for name in FUNCTIONS
    }
    table["median"] = [statistics.median(column) for column in zip(*table.values(), strict=True)]
    rows = [[name, *(f"{r:+.3f}" for r in values)] for name, values in table.items()]
    print_table(["r against", *references], rows)
