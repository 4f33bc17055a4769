"""The solvers stand in for SciPy's: in float32, with its robust losses and with its tolerances."""

import numpy as np
import pytest
import scipy.optimize

from torch_subucb import least_squares, minimize

TIMES = np.linspace(0, 3, 50)
CLEAN = 2 * np.exp(-0.8 * TIMES) + 1 + 0.03 * np.random.default_rng(1).standard_normal(50)
SPOILT = CLEAN + 3 * (np.arange(50) % 11 == 4)
START = np.array([1.0, 1.5, 0.5])


def residuals(x, seen=CLEAN, dtype=np.float64):
    height, rate, floor = x.astype(dtype)
    return height * np.exp(-rate * TIMES.astype(dtype)) + floor - seen.astype(dtype)


@pytest.mark.parametrize("kind", [np.float32, float])
@pytest.mark.parametrize("seed", range(2))
def test_a_function_that_computes_in_float32(seed, kind):
    def squares(x):
        return kind(np.square(residuals(x, dtype=np.float32)).sum())

    least = 2 * scipy.optimize.least_squares(residuals, START).cost
    assert minimize(squares, START, max_nfev=1500, seed=seed).fun < 1.05 * least


def cauchy(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", cauchy])
def test_robust_losses(loss):
    options = {"loss": loss, "f_scale": 0.2, "args": (SPOILT,)}
    theirs = scipy.optimize.least_squares(residuals, START, ftol=1e-14, **options)
    ours = least_squares(residuals, START, **options)
    assert ours.success
    assert ours.x == pytest.approx(theirs.x, rel=1e-3)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert ours.residuals == pytest.approx(residuals(ours.x, SPOILT))
    again = least_squares(residuals, START, max_nfev=1, history=ours.history, args=(SPOILT,))
    assert again.fun <= np.square(ours.residuals).sum() + 1e-9
    assert again.residuals == pytest.approx(residuals(again.x, SPOILT))


@pytest.mark.parametrize(("name", "value"), [("ftol", 1e-2), ("xtol", 1e-2), ("gtol", 1e-2)])
def test_a_tolerance_stops_as_near_the_minimum_as_scipy_s(name, value):
    options = dict.fromkeys(("ftol", "xtol", "gtol")) | {name: value}
    whole, ours = least_squares(residuals, START), least_squares(residuals, START, **options)
    theirs = scipy.optimize.least_squares(residuals, START, **options)
    assert ours.success
    assert ours.nfev < whole.nfev
    gradient = scipy.optimize.approx_fprime(ours.x, lambda x: residuals(x) @ residuals(x) / 2)
    gaps = {
        "ftol": ours.cost / theirs.cost - 1,
        "xtol": np.linalg.norm(ours.x - theirs.x) / np.linalg.norm(ours.x),
        "gtol": np.abs(gradient).max(),
    }
    assert gaps[name] < value


def test_jac_is_said_to_be_unused():
    with pytest.warns(UserWarning, match="No jac is used"):
        assert least_squares(residuals, START, jac="3-point").success
