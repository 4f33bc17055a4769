"""The 53 least-squares problems of Moré and Wild (2009), built on 22 functions.

Most are from Moré, Garbow and Hillstrom (1981), whose fitting data these are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Residuals = Callable[[Array], Array]
Problem = tuple[Residuals, Array]


def _numbers(text: str, unit: float = 1.0) -> Array:
    return np.array(text.split(), dtype=float) / unit


BARD = _numbers("14 18 22 25 29 32 35 39 37 58 73 96 134 210 439", 100)
KOWALIK_U = _numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
KOWALIK_Y = _numbers("1957 1947 1735 1600 844 627 456 342 323 235 246", 1e4)
MEYER = _numbers(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)
OSBORNE_1 = _numbers(
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 "
    "467 457 448 438 431 424 420 414 411 406",
    1e3,
)
OSBORNE_2 = _numbers(
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 "
    "694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 "
    "708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54",
    1e3,
)


def _count(n: int) -> Array:
    return np.arange(1.0, n + 1)


def linear_full_rank(x: Array, m: int) -> ArrayLike:
    return np.pad(x, (0, m - len(x))) - 2 * x.sum() / m - 1


def linear_rank_one(x: Array, m: int) -> ArrayLike:
    return _count(m) * (_count(len(x)) @ x) - 1


def linear_rank_one_with_zeros(x: Array, m: int) -> ArrayLike:
    return np.append(np.arange(m - 1), 0) * (_count(len(x)) * x)[1:-1].sum() - 1


def rosenbrock(x: Array, m: int) -> ArrayLike:
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def helical_valley(x: Array, m: int) -> ArrayLike:
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0) if x[0] else 0.25
    return [10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def powell_singular(x: Array, m: int) -> ArrayLike:
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def freudenstein_roth(x: Array, m: int) -> ArrayLike:
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b]


def bard(x: Array, m: int) -> ArrayLike:
    u = _count(15)
    return BARD - x[0] - u / (x[1] * (16 - u) + x[2] * np.minimum(u, 16 - u))


def kowalik_osborne(x: Array, m: int) -> ArrayLike:
    u = KOWALIK_U
    return KOWALIK_Y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def meyer(x: Array, m: int) -> ArrayLike:
    return x[0] * np.exp(x[1] / (45 + 5 * _count(16) + x[2])) - MEYER


def watson(x: Array, m: int) -> ArrayLike:
    t, polynomial = _count(29) / 29, np.polynomial.Polynomial(x)
    return [*(polynomial.deriv()(t) - polynomial(t) ** 2 - 1), x[0], x[1] - x[0] ** 2 - 1]


def box(x: Array, m: int) -> ArrayLike:
    t = _count(m) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def jennrich_sampson(x: Array, m: int) -> ArrayLike:
    i = _count(m)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def brown_dennis(x: Array, m: int) -> ArrayLike:
    t = _count(m) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def chebyquad(x: Array, m: int) -> ArrayLike:
    integrals = [0 if i % 2 else 1 / (1 - i * i) for i in range(1, m + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, m).mean(0)[1:] - integrals


def brown_almost_linear(x: Array, m: int) -> ArrayLike:
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def osborne_1(x: Array, m: int) -> ArrayLike:
    t = 10.0 * np.arange(33)
    return OSBORNE_1 - x[0] - x[1] * np.exp(-t * x[3]) - x[2] * np.exp(-t * x[4])


def osborne_2(x: Array, m: int) -> ArrayLike:
    t = np.arange(65) / 10
    bumps = np.exp(-x[5:8] * (t[:, None] - x[8:]) ** 2) @ x[1:4]
    return OSBORNE_2 - x[0] * np.exp(-t * x[4]) - bumps


def bdqrtic(x: Array, m: int) -> ArrayLike:
    quartic = np.correlate(x[:-1] ** 2, _count(4)) + 5 * x[-1] ** 2
    return np.append(3 - 4 * x[:-4], quartic)


def cube(x: Array, m: int) -> ArrayLike:
    return np.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 3))


def mancino(x: Array, m: int) -> ArrayLike:
    i = _count(len(x))
    v = np.sqrt(x[:, None] ** 2 + i[:, None] / i)
    return 1400 * x + (i - 50) ** 3 + (v * (np.sin(np.log(v)) ** 5 + np.cos(np.log(v)) ** 5)).sum(1)


def heart(x: Array, m: int) -> ArrayLike:
    """The first four moments of two dipoles in the complex plane."""
    strengths, places = x[:2] + 1j * x[2:4], x[4:6] + 1j * x[6:]
    measured = [-0.69 - 0.044j, -1.57 - 1.31j, -2.65 + 2j, -12.6 + 9.48j]
    return (places ** np.arange(4)[:, None] @ strengths - measured).view(float)


# A function, its start, its number of residuals, and whether ten times the start is used too.
_CASES: list[tuple[Callable[[Array, int], ArrayLike], ArrayLike, int, bool]] = [
    (linear_full_rank, np.ones(9), 45, True),
    (linear_rank_one, np.ones(7), 35, True),
    (linear_rank_one_with_zeros, np.ones(7), 35, True),
    (rosenbrock, [-1.2, 1], 2, True),
    (helical_valley, [-1, 0, 0], 3, True),
    (powell_singular, [3, -1, 0, 1], 4, True),
    (freudenstein_roth, [0.5, -2], 2, True),
    (bard, np.ones(3), 15, True),
    (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 11, False),
    (meyer, [0.02, 4000, 250], 16, False),
    *((watson, np.full(n, 0.5), 31, True) for n in (6, 9, 12)),
    (box, [0, 10, 20], 10, False),
    (jennrich_sampson, [0.3, 0.4], 10, False),
    (brown_dennis, [25, 5, -5, -1], 20, True),
    *((chebyquad, _count(n) / (n + 1), n, False) for n in range(6, 12)),
    (brown_almost_linear, np.full(10, 0.5), 10, False),
    (osborne_1, [0.5, 1.5, 1, 0.01, 0.02], 33, False),
    (osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 65, True),
    *((bdqrtic, np.ones(n), 2 * (n - 4), False) for n in (8, 10, 11, 12)),
    *((cube, np.full(n, 0.5), n, False) for n in (5, 6, 8)),
    *(
        (mancino, -8.710996e-4 * np.asarray(mancino(np.zeros(n), n)), n, n in (5, 12))
        for n in (5, 8, 10, 12)
    ),
    (heart, [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5], 8, True),
]


def _evaluate(function: Callable[[Array, int], ArrayLike], m: int, x: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(function(x, m), dtype=float)


def problems() -> dict[str, Problem]:
    """In the published order."""
    return {
        f"{function.__name__}-{np.size(start)}{'-far' * power}": (
            partial(_evaluate, function, m),
            np.asarray(start, dtype=float) * 10**power,
        )
        for function, start, m, far in _CASES
        for power in range(1 + far)
    }


def rotated(problem: Problem, dimension: int, seed: int) -> Problem:
    """The problem on a random subspace of a larger space, and constant across it."""
    residuals, start = problem
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(dimension, len(start))))[0]
    return (lambda x: residuals(x @ basis)), basis @ start
