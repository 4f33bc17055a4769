"""The paper's ratio r on CUTEst, in its three size bands and with its sketch sizes.

As in the paper, slopes come from the true gradient, which the solvers never see whole.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from torch_subucb import minimize
from torch_subucb._rules.settings import Reading
from torch_subucb.solvers._descent import PATIENCE

from .common import paper_ratio, print_table, remembered

BANDS = {(11, 100): (0.1, 0.01), (101, 1000): (0.01, 0.001), (1001, 10_000): (0.01, 0.001)}
METHODS: dict[str, dict[str, Any]] = {
    "paper": {"method": "practical-ucb"},
    "paper, random-only": {"method": "practical-ucb", "ucb": False},
    "defaults": {"method": "subspace-ucb"},
    "defaults, random-only": {"method": "subspace-ucb", "ucb": False},
}
READINGS = {name: METHODS["paper"] | {"reading": name} for name in get_args(Reading)}
Case = dict[str, dict[str, float]]  # by method


def run(functions: Any, name: str, p: int, steps: int, seed: int) -> dict[str, float]:
    value, gradient, start = functions
    values: list[float] = []

    def stop_if_idle(intermediate_result: Any) -> None:
        """Before the solver would check the whole space, which is no part of the method."""
        values.append(intermediate_result.fun)
        if len(values) >= PATIENCE and values[-PATIENCE] == values[-1]:
            raise StopIteration

    options = (METHODS | READINGS)[name] | {"directions": p, "seed": seed, "maxiter": steps}
    result = minimize(value, start, jac=gradient, callback=stop_if_idle, tol=0, **options)
    return {"start": float(value(start)), "end": result.fun, "nfev": result.nfev / result.nit}


def run_all(key: str, functions: Any, names: Iterable[str], p: int, steps: int, seed: int) -> Case:
    jobs = {name: partial(run, functions, name, p, steps, seed) for name in names}
    return {name: remembered("ratios", [key, name, p, steps, seed], jobs[name]) for name in jobs}


def ratio(case: Case, reference: str, contender: str) -> float:
    return paper_ratio(case[reference]["start"], case[reference]["end"], case[contender]["end"])


def quartiles(r: ArrayLike, digits: int = 3) -> str:
    return " / ".join(f"{x:+z.{digits}f}" for x in np.quantile(np.asarray(r), [0.25, 0.5, 0.75]))


def beats_paper(case: Case) -> bool:
    return case["defaults"]["end"] < min(case["paper"]["end"], case["paper, random-only"]["end"])


def report(groups: dict[str, list[Case]]) -> None:
    rows = []
    pairs = {name: (f"{name}, random-only", name) for name in ("paper", "defaults")}
    pairs["defaults against the paper's UCB"] = ("paper", "defaults")
    for label, cases in groups.items():
        spreads = [quartiles([ratio(case, *pair) for case in cases]) for pair in pairs.values()]
        calls = [np.mean([case[name]["nfev"] for case in cases]) for name in ("paper", "defaults")]
        wins = f"{np.mean([beats_paper(case) for case in cases]):.0%}"
        cells = [*spreads, wins, "{:.1f} / {:.1f}".format(*calls)]
        rows.append([label, len(cases), *cells])
    print_table(["band", "runs", *pairs, "defaults beat both", "evaluations a step"], rows)
    large = [case for cases in list(groups.values())[2:] for case in cases]
    print(f"At d > 100 the defaults beat both in {np.mean([*map(beats_paper, large)]):.0%}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--slopes", type=int, default=400, help="a run's budget; at least 8 steps")
    args, groups = parser.parse_args(), defaultdict(list)
    warnings.simplefilter("ignore")
    from .problems import cutest  # takes minutes

    for (smallest, largest), shares in BANDS.items():
        for key, problem in cutest.unconstrained(smallest, largest).items():
            functions = cutest.objective(problem)
            for share, seed in ((share, seed) for share in shares for seed in range(args.seeds)):
                p = math.ceil(share * problem.y0.size)
                steps = min(max(args.slopes // p, 8), 200)
                case = run_all(key, functions, METHODS, p, steps, seed)
                groups[f"d ≤ {largest:,}, p = {share} d"].append(case)
    report(groups)


if __name__ == "__main__":
    main()
