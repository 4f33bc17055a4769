"""`torch-subucb finetune`: a run, its checkpoints and its output folder."""

from __future__ import annotations

import hashlib
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..._rewards import RewardError
from ..bases import fingerprint
from ..config import Config, dump_config
from ..data.splits import NAMES
from ..errors import UsageError, escaped
from ..models import absolute
from ..named import portable
from .run import Run
from .saving import fits_gguf, rehearse_saving, save_model, write_for_server
from .storage import (
    LOCK,
    load_checkpoint,
    locked,
    read_json,
    save_checkpoint,
    write_json,
    write_text,
)
from .tracking import tracking

# A resumed run may change these, since they leave every step as it was.
_FREE = {"steps", "forwards", "seconds", "evaluations", "checkpoint_every", "threads", "device"}
_FREE |= {
    "epochs",
    "keep_best",
    "score_answers",
    "local",
    "tensorboard",
    "revision",
    "trust_remote_code",
}
_METRICS = {"loss": ".3f", "accuracy": ".1%", "exact_match": ".1%"}
_METRICS |= dict.fromkeys(("f1", "pearson", "reward"), ".3f")


def finetune(config: Config, *, resume: bool = False) -> int:
    """Train and write the results. Returns the exit status."""
    with locked(folder := Path(config.output)):
        return _finetune(config, folder, _state_of(folder, config, resume=resume))


def _finetune(config: Config, folder: Path, state: dict[str, Any] | None) -> int:
    any_dtype = "model.dtype" not in config.given
    if state is not None:
        config.rules = state["identity"].get("rules", 1)
        config.model.dtype = state["identity"]["model.dtype"] if any_dtype else config.model.dtype
        config.task.date = config.task.date or state["identity"].get("task.date")
    run = Run(config, chooses_dtype=any_dtype and state is None and config.uses.picks_format)
    identity = _identity(run)
    if state is not None:
        stored = state["identity"] | {"model.name": absolute(state["identity"]["model.name"])}
        if changed := [key for key, value in stored.items() if identity.get(key) != value]:
            raise UsageError(f"Cannot resume {folder}: it was run with other {', '.join(changed)}.")
        run.load_state_dict(state)
    run.announce()
    rehearse_saving(run, folder, as_gguf=(writes_gguf := fits_gguf(run)))
    write_text(folder / "config.yaml", dump_config(_portable(config)))

    def save() -> None:
        save_checkpoint(folder, run.spent.steps, {"identity": identity, **run.state_dict()})

    style = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with (
        _stop_signals() as received,
        tqdm(total=1.0, bar_format=style, mininterval=1) as bar,
        tracking(run, folder) as track,
    ):
        try:
            for taken, _ in enumerate(run.steps()):
                if not taken and (summary := run.structure()):
                    bar.write(summary)
                status = f"step {run.spent.steps}, validation loss {run.curve[-1]['loss']:.3f}"
                bar.set_postfix_str(status, refresh=False)
                bar.update(min(run.progress, 1.0) - bar.n)
                track()
                if received:
                    break
                if run.spent.steps % config.train.checkpoint_every == 0 and not run.diverged:
                    save()
        except RewardError as error:
            save()
            advice = f"Saved at step {run.spent.steps}. Mend it, and add --resume to go on."
            raise UsageError(f"{error}\n{advice}") from None
        if not run.diverged:
            save()
    if received:
        print(f"Saved at step {run.spent.steps}. Add --resume to go on.", file=sys.stderr)
        return 128 + received[0]
    _write_results(run, folder, identity["base model"], as_gguf=writes_gguf)
    return 0


def _portable(config: Config) -> Config:
    """With paths that mean the same from any folder."""
    data, task = config.data, config.task
    splits = {name: path for name in NAMES if (path := getattr(data, name))}
    paths: Any = {name: absolute(path) for name, path in splits.items() if Path(path).suffix}
    named = {"name": portable(str(config.optimizer["name"]))} if "name" in config.optimizer else {}
    return replace(
        config,
        model=replace(config.model, name=absolute(config.model.name)),
        data=replace(data, name=data.name and absolute(data.name), **paths),
        task=replace(task, objective=portable(task.objective)),
        optimizer=config.optimizer | named,
    )


def _state_of(folder: Path, config: Config, *, resume: bool) -> dict[str, Any] | None:
    """The checkpoint to go on from. Only a later step of its own run may replace a model."""
    names = {x.name for x in folder.glob("*") if not x.name.startswith(".partial-")}
    if (names := names - {"compare", LOCK}) and not resume:
        raise UsageError(f"{folder} is not empty. Add --resume, or set output=ANOTHER_FOLDER.")
    if names and "config.yaml" not in names:
        raise UsageError(f"{folder} does not hold a run to resume.")
    state = load_checkpoint(folder)
    if "model" in names:
        done = read_json(folder / "metrics.json")["spent"]["steps"]
        if state is None or max(state["spent"]["steps"], config.train.steps or 0) < done:
            raise UsageError(
                f"{folder} has a model of step {done}, but not its checkpoint, so resuming would "
                f"lose it. To train it further, set model.name={folder / 'model'} and a new output."
            )
    return state


def _identity(run: Run) -> dict[str, Any]:
    """All that decides a run's steps."""
    config = asdict(_portable(run.config))
    settings = {
        f"{section}.{key}": value
        for section in ("model", "task", "train")
        for key, value in config[section].items()
        if key not in _FREE
    }
    digest = hashlib.sha256()
    for example in run.examples["train"]:
        digest.update(repr((example.ids, [] if example.parts else example.targets)).encode())
        digest.update(repr(example.options).encode() if run.config.uses.nested_fields else b"")
        digest.update(repr(example.weights).encode() if example.weights else b"")
    if run.encoded.shards > 1:
        digest.update(run.data.rows["train"].digest.digest())
    settings |= {"rules": run.config.rules, "base model": fingerprint(run.config.model)}
    return {**settings, "optimizer": config["optimizer"], "training data": digest.hexdigest()}


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Note Ctrl-C or SIGTERM, so that the step can finish. A second one acts at once."""
    received: list[int] = []
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        received.append(number)
        restore()

    for number in previous:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()


def _write_results(run: Run, folder: Path, base: str, *, as_gguf: bool) -> None:
    from .plots import plot_run  # not before, since it would add to the steps' memory

    run.encoded.report_later_shards()
    before, after = run.curve[0], run.curve[-1]
    if run.best is not None and not run.diverged:
        run.set_weights(run.best["weights"])
        after = run.best["point"]
    test = run.evaluate("test") if "test" in run.examples and not run.diverged else None
    results = {"diverged": run.diverged, "labels": run.labels, "columns": run.columns, "test": test}
    counts = {"base": base, "kept_step": after["step"], **run.encoded.counts()}
    write_json(folder / "metrics.json", results | counts | run.record())
    plot_run(folder / "loss.png", run.losses, run.curve)
    if run.diverged:
        raise UsageError(
            f"The loss was not finite at step {run.spent.steps}, so no model was written. Lower "
            "optimizer.lr, or use a wider model.dtype."
        )

    save_model(run, folder / "model")
    serving = write_for_server(run, folder) if as_gguf else None
    spent = run.spent
    print(f"{spent.steps} steps in {spent.seconds:.0f} s, or {spent.forwards:.0f} forward passes")
    if run.best is not None:
        print(f"kept the weights of step {after['step']}, the best in validation")
    for name in [name for name in _METRICS if name in after]:
        style, tested = _METRICS[name], f", test {test[name]:{_METRICS[name]}}" if test else ""
        start = f"{before[name]:{style}} -> " if name in before else ""
        print(f"validation {name:<12}{start}{after[name]:{style}}{tested}")
    print(f"written to {folder}")
    if serving:
        print(escaped(f"serve it with: {serving}"))
        if run.config.task.kind != "chat" and not run.config.task.turns:
            print("It learnt without a chat template, so send it prompts at /v1/completions.")
