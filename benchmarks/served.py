"""Fine-tuning on inference kernels, beside the float base, the head alone, MeZO, QLoRA and AdamW.

Time is CPU time on one thread. Each of a rival's settings is moved by factors of about 3, on the
first seed, until it does worse on both sides. Memory has a process of its own, in which freed
tensors go back to the system at once and the loss is taken in blocks, for every method.
"""

from __future__ import annotations

import argparse
from functools import partial
from statistics import fmean
from typing import Any

import torch
from matplotlib.figure import Figure

from .common import best_options, cpu_seconds, print_table, remembered, save_figure
from .methods import OURS, final_weights, stepper
from .peaks import held_after, in_new_process, our_tricks, peak_since, resident
from .tasks import Classes, Continuation, Reply, Task

TASKS: dict[str, Task] = {
    "MiniLM": Classes("MiniLM", "TREC", "default"),
    "distilgpt2": Continuation("distilgpt2", "TREC", "linear"),
    "t5-small": Reply("t5-small", "TREC", "linear"),
}
SEEDS = (0, 1)
# By method: its base, its steps for classification and for generation, and where its search begins.
METHODS: dict[str, tuple[str, tuple[int, int], dict[str, float]]] = {
    f"{OURS}, float": ("float", (80, 30), {}),
    f"{OURS}, int8": ("int8", (80, 30), {}),
    f"{OURS}, int4": ("int4", (80, 30), {}),
    "the head alone": ("int8", (150, 0), {"lr": 0.1}),
    "MeZO": ("int8", (80, 40), {"lr": 3e-3, "eps": 1e-2}),
    "QLoRA": ("nf4", (50, 25), {"lr": 3e-3}),
    "AdamW, float": ("float", (50, 25), {"lr": 3e-3}),
}
MEMORY_STEPS = 34  # of ours, by when the state is full


def steps_of(name: str, method: str) -> int:
    return METHODS[method][1][TASKS[name].generates]


def train(name: str, method: str, options: dict[str, float], seed: int) -> dict[str, Any]:
    """Validation against time. Our steps are also timed against forward passes on their batch."""
    task, steps, ours = TASKS[name], steps_of(name, method), method.startswith(OURS)
    model = task.load(METHODS[method][0], seed)
    step, seconds, forwards = stepper(method, model, options), 0.0, 0.0
    curve = [{"step": 0, "seconds": 0.0, **task.validate(model)}]
    every = 10 if ours and not task.generates else steps // 2 + steps % 2
    for number, batch in enumerate(task.batches(seed, steps), 1):
        closure = partial(lambda batch: model(**batch).loss, batch)
        forwards += cpu_seconds(torch.no_grad()(closure)) if ours else 0.0
        seconds += cpu_seconds(partial(step, closure))
        if number % every == 0 or number == steps:
            with final_weights(step):
                curve.append({"step": number, "seconds": seconds, **task.validate(model)})
    return {"curve": curve, "forwards": seconds / forwards if ours else None}


def tuned(name: str, method: str) -> tuple[dict[str, float], list[dict[str, Any]]]:
    def run(options: dict[str, float], seed: int) -> dict[str, Any]:
        case = (name, method, options, seed)
        return remembered("served", case, partial(train, *case))

    best = best_options(METHODS[method][2], lambda options: run(options, 0)["curve"][-1]["loss"])
    return best, [run(best, seed) for seed in SEEDS]


def peak(name: str, method: str, base: str, options: dict[str, float]) -> int:
    """Bytes, from before the model is loaded. All methods meet the longest of the same batches."""
    torch.set_num_threads(1)
    task = TASKS[name]
    batches = task.batches(0, MEMORY_STEPS)
    longest = sorted(batches, key=lambda batch: -sum(x.numel() for x in batch.values()))

    def run(batches: list[dict[str, Any]], empty: int = 0) -> int:
        model = resident(task.load(base, 0))
        step = stepper(method, model, options)
        with our_tricks(method, model), peak_since(empty) as found:
            for batch in batches:
                step(partial(lambda batch: model(**batch).loss, batch))
        return found[0]

    small = [{key: x[:2] for key, x in batch.items()} for batch in batches[:2]]
    return run(batches if method.startswith(OURS) else longest[:2], held_after(partial(run, small)))


def mebibytes(name: str, method: str, base: str, options: dict[str, float]) -> str:
    case = (name, method, base, options)
    return f"{remembered('served-memory', case, partial(in_new_process, peak, *case)) / 2**20:.0f}"


def mean_curve(runs: list[dict[str, Any]]) -> list[dict[str, float]]:
    points = zip(*(run["curve"] for run in runs), strict=True)
    return [{key: fmean(x[key] for x in seeds) for key in seeds[0]} for seeds in points]


def report(name: str, axes: Any) -> None:
    rows, curves, classes = [], {}, not TASKS[name].generates
    for method, (base, _, _) in METHODS.items():
        if not steps_of(name, method):
            continue
        options, runs = tuned(name, method)
        first, *_, last = curves[method] = mean_curve(runs)
        quality = (
            f"{first['loss']:.2f} → {last['loss']:.3f}" + f", {last['accuracy']:.1%}" * classes
        )
        cost = f"{fmean(run['forwards'] for run in runs):.1f}" if runs[0]["forwards"] else ""
        memory = mebibytes(name, method, base, options), mebibytes(name, "inference", base, {})
        settings = "".join(f", {key} {value:g}" for key, value in options.items())
        rows.append(
            [
                method + settings,
                base,
                f"{last['step']:.0f}",
                f"{last['seconds']:.0f}",
                quality,
                cost,
                *memory,
            ]
        )
        if method != f"{OURS}, float":
            style = {"linewidth": 2.5} if method.startswith(OURS) else {"linestyle": "--"}
            points = [[x[key] for x in curves[method]] for key in ("seconds", "loss")]
            axes.plot(
                *points, marker=".", c=f"C{list(METHODS).index(method) - 1}", label=method, **style
            )
    axes.set(title=name, xlabel="CPU seconds")
    print_table(
        [name, "base", "steps", "seconds", "validation", "passes a step", "MiB", "inference"], rows
    )
    goal = curves["QLoRA"][-1]
    for method in (x for x in curves if x.startswith(OURS)):
        reached = next((x for x in curves[method] if x["loss"] <= goal["loss"]), None)
        when = f"by {reached['seconds']:.0f} s" if reached else "not at all"
        print(f"{method} reaches QLoRA's last loss {when}, against {goal['seconds']:.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    names = parser.parse_args().models
    torch.set_num_threads(1)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        report(name, axes)
    figure.axes[0].set_ylabel("validation loss")
    lines = figure.axes[0].get_legend_handles_labels()
    figure.legend(*lines, loc="outside upper center", ncols=6, frameon=False)
    save_figure(figure, "served")
