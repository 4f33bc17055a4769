"""Each solver minimises, and pays for no evaluation that it need not."""

import io
from functools import partial

import numpy as np
import pytest
import scipy.optimize

from torch_subucb import least_squares, minimize, solvers

WEIGHTS = np.linspace(1, 2, 6)
OPTIONS = {
    "subspace-ucb": {},
    "random-subspace": {},
    "linear-ucb": {"step_size": 0.2, "gradient_bound": lambda x: np.linalg.norm(gradient(x))},
    "practical-ucb": {},
    "ss-pounders": {},
}


def residuals(x):
    return WEIGHTS**0.5 * (x - 1)


def bowl(x):
    return residuals(x) @ residuals(x)


def gradient(x):
    return 2 * WEIGHTS * (x - 1)


class Recorded:
    def __init__(self, function, fault=lambda calls, x: False):
        self.function, self.fault, self.points = function, fault, []

    def __call__(self, x):
        self.points.append(tuple(x))
        return np.nan if self.fault(len(self.points), x) else self.function(x)


@pytest.fixture(params=[*OPTIONS, "least squares"])
def solver(request):
    """A solver, and the function that it takes."""
    if request.param == "least squares":
        return partial(least_squares, x0=np.zeros(6)), residuals
    options = OPTIONS[request.param]
    return partial(minimize, x0=np.zeros(6), method=request.param, **options), bowl


@pytest.mark.parametrize("method", OPTIONS)
def test_as_a_scipy_method(method):
    custom = getattr(solvers, method.replace("-", "_"))
    options = {"max_nfev": 600, **OPTIONS[method]}
    result = scipy.optimize.minimize(
        lambda x, lift: bowl(x) + lift, np.zeros(6), args=(2,), method=custom, options=options
    )
    assert result.fun == pytest.approx(2, abs=1e-4)
    assert result.fun == bowl(result.x) + 2


@pytest.mark.parametrize("method", list(OPTIONS)[:-1])
def test_slopes_from_a_jvp(method):
    jvp = lambda x, v: gradient(x) @ v  # noqa: E731
    result = minimize(bowl, np.zeros(6), method, jvp, maxiter=120, **OPTIONS[method])
    assert result.fun < 1e-5
    assert result.njev >= result.nit > 0


@pytest.mark.parametrize("method", ["subspace-ucb", "practical-ucb", "ss-pounders"])
@pytest.mark.parametrize("sketch", ["hashing", "haar"])
def test_sketches_of_varying_size(method, sketch):
    result = minimize(bowl, np.zeros(6), method, sketch=sketch, directions=[1, 4, 3], maxiter=80)
    assert result.fun < 1e-5


@pytest.mark.parametrize("budget", [1, 2, 7, 23])
def test_the_budget_holds_and_no_point_repeats(solver, budget):
    solve, function = solver
    recorded = Recorded(function)
    result = solve(recorded, max_nfev=budget)
    assert result.nfev == len(recorded.points) == len(set(recorded.points)) <= budget
    assert result.fun == result.history["fun"].min()
    assert result.reason == "max_nfev" or result.success


def test_a_stored_history_resumes(solver):
    solve, function = solver
    recorded, file = Recorded(function), io.BytesIO()
    first = solve(recorded, max_nfev=8)
    np.savez(file, **first.history)
    file.seek(0)
    second = solve(recorded, max_nfev=30, history=np.load(file))
    assert len(set(recorded.points)) == len(recorded.points) == len(second.history["x"])
    assert second.fun < first.fun


@pytest.mark.parametrize("fault", [lambda n, x: n % 5 == 0, lambda n, x: x.max() > 1.05])
def test_failed_evaluations_do_not_end_the_run(solver, fault):
    solve, function = solver
    assert solve(Recorded(function, fault), max_nfev=500).fun < 0.02 * bowl(np.zeros(6))


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_the_best_point_outlives_an_exception(solver, error):
    def fault(calls, x):
        if calls == 12:
            raise error

    solve, function = solver
    try:
        result = solve(Recorded(function, fault))
    except OSError as raised:
        result = raised.result
    assert result.reason == ("exception" if error is OSError else "interrupted")
    assert (len(result.history["x"]), result.nfev) == (11, 12)
    assert result.fun == bowl(result.x) < bowl(np.zeros(6))


def test_a_history_of_the_user_s_own(solver):
    solve, function = solver
    points, recorded = [[0.0] * 6, [0.9] * 6, [5.0] * 6], Recorded(function)
    outputs = [*(np.asarray(function(np.array(x))).tolist() for x in points[:2]), None]
    name = "fun" if function is bowl else "residuals"
    result = solve(recorded, max_nfev=3, history={"x": points, name: outputs})
    assert result.history["fun"][:3].tolist() == [bowl(0), bowl(0.9), np.inf]
    assert np.allclose(recorded.points[0], 0.9, atol=0.2)


@pytest.mark.parametrize("method", OPTIONS)
def test_scipy_s_own_options(method, capsys):
    custom = getattr(solvers, method.replace("-", "_"))
    options = {"maxfev": 9, "disp": True, **OPTIONS[method]}
    result = scipy.optimize.minimize(bowl, np.zeros(6), method=custom, tol=1e-6, options=options)
    assert (result.nfev, result.reason) == (9, "max_nfev")
    assert result.message in capsys.readouterr().out


def test_workers_change_nothing_but_who_evaluates(solver):
    solve, function = solver
    sizes = []

    def workers(task, points):
        sizes.append(len(points))
        return [task(x) for x in points[::-1]][::-1]

    alone, shared = (solve(function, max_nfev=41, workers=own) for own in (None, workers))
    assert np.array_equal(alone.history["x"], shared.history["x"])
    assert sizes or solve.keywords["method"] in ("linear-ucb", "practical-ucb")  # one at a time


def test_workers_may_be_processes():
    assert least_squares(residuals, np.zeros(6), 40, workers=2, directions=3).fun < 1e-12


def test_one_worker_s_error_loses_no_other_s_result():
    def fault(calls, x):
        if calls == 3:
            raise OSError

    options = {"variant": "full", "workers": lambda *args: list(map(*args))}
    with pytest.raises(OSError, match=r"\.result") as raised:
        least_squares(Recorded(residuals, fault), np.zeros(6), **options)
    assert (raised.value.result.nfev, len(raised.value.result.history["x"])) == (7, 6)


def test_callback_and_progress(solver, capsys):
    def callback(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    solve, function = solver
    result = solve(function, callback=callback, progress=True, max_nfev=500)
    assert (result.reason, result.nit) == ("callback", 2)
    assert "/500" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": np.zeros((2, 3))}, "shape is"),
        ({"x0": [np.nan]}, "finite numbers"),
        ({"bounds": [(0, 1)] * 6}, "bounds is not supported"),
        ({"constraints": {"type": "eq"}}, "constraints is not supported"),
        ({"method": "newton"}, "must be one of"),
        ({"method": "linear-ucb"}, "needs step_size"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"fun": residuals}, "use least_squares"),
        ({"fun": lambda x: np.nan}, "not finite at x0"),
        ({"history": {"x": np.zeros((2, 5)), "fun": np.zeros(2)}}, "6 columns"),
        ({"history": {"x": [], "fun": [], "version": 99}}, "newer"),
        ({"history": {"x": [[0] * 6, [0]], "fun": [1, 2]}}, "a row for each"),
        ({"history": {"x": [[np.nan] * 6], "fun": [1]}}, "point 0 is not finite"),
        ({"max_nfev": 5, "maxfev": 6}, "Give one"),
        ({"workers": 0}, "workers"),
        ({"method": "ss-pounders", "bounds": [(1, 0)] * 6}, r"no room for x\[0\]"),
        ({"method": "ss-pounders", "bounds": [(0, 1)] * 4}, "for 6 variables"),
        ({"method": "ss-pounders", "x_scale": [1, 2]}, "x_scale"),
        ({"method": "ss-pounders", "x_scale": 0}, "x_scale"),
        ({"method": "ss-pounders", "noise": -1}, "noise"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": bowl, "x0": np.zeros(6), **options})


def test_a_reading_of_the_paper_reaches_algorithm_3_alone():
    def end(method, **options):
        return minimize(lambda x: x**4 @ np.arange(1, 9), np.ones(8), method, maxiter=6, **options)

    ends = {end("practical-ucb", reading=x).fun for x in ("listing", "unit-columns", "prose")}
    assert len(ends) == 3
    assert end("practical-ucb").fun in ends
    with pytest.raises(ValueError, match="reading"):
        end("subspace-ucb", reading="prose")
