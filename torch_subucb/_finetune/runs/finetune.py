"""`torch-subucb finetune` makes a run, its checkpoints and its output folder."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..._files import PARTIAL, write_together
from ..._rewards import RewardError
from ..bases import Base
from ..config import Config, dump_config, load_config
from ..errors import UsageError, escaped
from ..tasks.metrics import METRICS
from .answers import Answers, written_answers
from .identity import identity_of, portable_config, require_same, with_stored
from .run import PATIENCE, Run
from .saving import (
    TEMPLATE,
    fits_gguf,
    rehearse_saving,
    save_model,
    serving_command,
    write_for_server,
)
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

_OUTPUTS = ["model", "adapter.gguf", TEMPLATE, "loss.png", "metrics.json"]


def finetune(config: Config, *, resume: bool = False) -> int:
    """Train and write the results. Returns the exit status."""
    with locked(folder := Path(config.output)):
        return _finetune(config, folder, _state_of(folder, config, resume=resume))


def _finetune(config: Config, folder: Path, state: dict[str, Any] | None) -> int:
    run = _new_or_resumed(config, folder, state)
    base = Base(run.config.model)
    identity = identity_of(run, base)
    run.announce()
    rehearse_saving(run, folder, as_gguf=(as_gguf := fits_gguf(run)))
    write_text(folder / "config.yaml", dump_config(portable_config(run.config)))
    before = written_answers(run, shown=0) if state is None else None
    kept: dict[str, Any] = {
        "identity": identity,
        "exact_before": before.exact_match if before else None,
    }
    if state is not None:
        kept["exact_before"] = state.get("exact_before")

    def save() -> None:
        if change := base.change(identity["base model"]):
            raise UsageError(change)
        save_checkpoint(folder, run.spent.steps, kept | run.state_dict())

    if number := _train(run, folder, save):
        print(f"Saved at step {run.spent.steps}. Add --resume to go on.", file=sys.stderr)
        return 128 + number
    _finish(run, folder, identity["base model"], kept["exact_before"], as_gguf=as_gguf)
    return 0


def _new_or_resumed(config: Config, folder: Path, state: dict[str, Any] | None) -> Run:
    if state is None:
        return Run(config, chooses_dtype="model.dtype" not in config.given)
    own = load_config(folder / "config.yaml", of_run=True)
    config = with_stored(config, state["identity"], own)
    run = Run(config, accept=lambda run: require_same(run, state, folder))
    run.load_state_dict(state)
    if "validation data" not in state["identity"]:  # it may have been other data
        run.measure_best_again()
    return run


def _train(run: Run, folder: Path, save: Callable[[], None]) -> int | None:
    """Return the number of the signal that stopped the run, if one did."""
    train, style = run.config.train, "{elapsed}{postfix}"
    if train.has_budget:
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
                if run.spent.steps % train.checkpoint_every == 0 and not run.diverged:
                    save()
        except RewardError as error:
            save()
            advice = f"Saved at step {run.spent.steps}. Mend it, and add --resume to go on."
            raise UsageError(f"{error}\n{advice}") from None
        if not run.diverged:
            save()
    return received[0] if received else None


def _state_of(folder: Path, config: Config, *, resume: bool) -> dict[str, Any] | None:
    """Return the checkpoint to go on from. Only a later step of its own run may replace a model."""
    names = {x.name for x in folder.glob("*") if not x.name.startswith(PARTIAL)}
    if (names := names - {"compare", LOCK}) and not resume:
        raise UsageError(f"{folder} is not empty. Add --resume, or set output=ANOTHER_FOLDER.")
    if names and "config.yaml" not in names:
        raise UsageError(f"{folder} does not hold a run to resume.")
    state = load_checkpoint(folder)
    if {"model", "metrics.json"} <= names:
        done = read_json(folder / "metrics.json")["spent"]["steps"]
        if state is None or max(state["spent"]["steps"], config.train.steps or 0) < done:
            raise UsageError(
                f"{folder} has a model of step {done}, but not its checkpoint, so resuming would "
                f"lose it. To train it further, set model.name={folder / 'model'} and a new output."
            )
    return state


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


def _finish(
    run: Run, folder: Path, base: str, exact_before: float | None, *, as_gguf: bool
) -> None:
    run.encoded.report_later_shards()
    after, test, answers = run.use_best(), None, None
    if not run.diverged:
        test = run.evaluate("test") if "test" in run.examples else None
        answers = written_answers(run)
    results: dict[str, Any] = {
        "diverged": run.diverged,
        "labels": run.labels,
        "columns": run.columns,
        "test": test,
    }
    results |= {"base": base, "kept_step": after["step"], **run.encoded.counts(), **run.record()}
    if answers is not None:
        results["answers"] = {"exact_match_before": exact_before, **answers._asdict()}

    def write(stage: Path) -> None:
        from .plots import plot_run  # not before, since it would add to the steps' memory

        write_json(stage / "metrics.json", results)
        plot_run(stage / "loss.png", run.losses, run.curve)
        if not run.diverged:
            save_model(run, stage / "model", folder / "model")
        if as_gguf and not run.diverged:
            write_for_server(run, stage)

    if not (run.diverged and (folder / "model").exists()):  # an earlier model is worth more
        write_together(folder, _OUTPUTS, write)
    if run.diverged:
        raise UsageError(
            f"The loss was not finite at step {run.spent.steps}, so no model was written. Lower "
            "optimizer.lr, or use a wider model.dtype."
        )
    lines = [*_figures(run, after, test), *_answer_lines(answers, exact_before)]
    lines.append(f"written to {folder}")
    if as_gguf:
        lines.append(f"serve it with: {serving_command(run, folder)}")
        if run.config.task.kind != "chat" and not run.config.task.turns:
            lines.append("It learnt without a chat template, so send prompts to /v1/completions.")
    print(escaped("\n".join(lines)))


def _figures(run: Run, after: dict[str, float], test: dict[str, float] | None) -> Iterator[str]:
    spent, before = run.spent, run.curve[0]
    yield f"{spent.steps} steps in {spent.seconds:.0f} s, and {spent.forwards:.0f} forward passes"
    if run.has_converged:
        yield f"stopped, since the last {PATIENCE} validations had not improved"
    if run.best is not None and after["step"] == 0:
        yield "kept the weights of step 0: training did not improve validation"
    elif run.best is not None:
        yield f"kept the weights of step {after['step']}, the best in validation"
    for name, style in METRICS.items():
        if name in after:
            start = f"{before[name]:{style}} -> " if name in before else ""
            tested = f", test {test[name]:{style}}" if test else ""
            yield f"validation {name.replace('_', ' '):<15}{start}{after[name]:{style}}{tested}"


def _answer_lines(answers: Answers | None, exact_before: float | None) -> Iterator[str]:
    if answers is None:
        return
    start = "" if exact_before is None else f"{exact_before:.1%} -> "
    yield f"exact match on {answers.rows} validation rows: {start}{answers.exact_match:.1%}"
    for answer, reference in answers.examples:
        yield f"  answer     {answer!r:.200}"
        yield f"  reference  {reference!r:.200}"
