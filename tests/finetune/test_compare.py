import json
import math
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import language_model
from torch_subucb._finetune import named
from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.runs import results
from torch_subucb._finetune.runs.inputs import Inputs
from torch_subucb._finetune.runs.report import speedup
from torch_subucb._finetune.runs.run import Run

METHODS = "compare.methods={subspace-ucb: , head-only: {lr: [1e-4, 1e-3]}, mezo: {lr: 1e4}}"


def test_compare(config, command, monkeypatch):
    printed = command("compare", config, METHODS)
    folder = config.parent / "out/compare"
    methods = json.loads((folder / "results.json").read_text())["methods"]
    grid = [run["lr"] for run in methods["head-only"]["runs"]]
    assert grid[0] < methods["head-only"]["best_lr"] < grid[-1]
    assert "| mezo | 10000 | none | diverged (1 of 1)" in printed
    assert "| subspace-ucb | default | sublayer |" in printed
    untrained = methods["mezo"]["runs"][0]["validation"][0]["loss"]
    assert f"| zero-shot |  | none | {untrained:.3f} |" in printed
    (ours,) = methods["subspace-ucb"]["runs"]
    assert ours["test"]["loss"] > 0
    assert ours["spent"]["peak_bytes"] > 0
    assert {path.name for path in folder.glob("*.png")} == {
        "loss-by-seconds.png",
        "loss-by-forwards.png",
    }

    monkeypatch.setattr(results, "ProcessPoolExecutor", None)  # a second call must train nothing
    assert command("compare", config, METHODS) == printed
    assert command("compare", config, METHODS, "--only", "mezo") == printed


def test_libraries_log_nothing_in_a_comparison(config):
    command = [sys.executable, "-m", "torch_subucb", "compare", config, "train.steps=1"]
    done = subprocess.run([*command, "compare.methods={mezo: }"], capture_output=True, text=True)
    assert "| mezo |" in done.stdout
    assert "torchao" not in done.stderr
    assert "_pytree" not in done.stderr


@pytest.mark.parametrize(("training", "blown_up"), [(0.01, False), (5.0, True), (math.nan, True)])
def test_a_run_that_overfits_has_not_diverged(training, blown_up):
    curve = [{"step": 0, "loss": 1.0}, {"step": 20, "loss": 4.0}]
    run = SimpleNamespace(curve=curve, best={"point": curve[0]}, losses=[1.0] + [training] * 19)
    assert results._has_blown_up(run) is blown_up


def test_speedup():
    def runs(*losses):
        curve = [{"forwards": 10 * n, "loss": loss} for n, loss in enumerate(losses)]
        return [{"diverged": False, "validation": curve}]

    assert speedup(runs(1, 0.5, 0.25), runs(1, 0.9, 0.75)) == 4
    assert speedup(runs(1, 0.9, 0.8), runs(1, 0.9, 0.75)) is None
    assert speedup(runs(1, 0.5, 0.25), runs(1, 1, 0.999)) is None
    at_chance = [run | {"chance_loss": 0.69} for run in runs(1, 0.9, 0.75)]
    assert speedup(runs(1, 0.5, 0.25), at_chance) is None


def test_checkpointing_changes_no_step(config):
    losses = []
    for name in ("adamw", "adamw-checkpointing"):
        run, calls = Run(load_config(config, [f"optimizer.name={name}"])), []
        run.model.bert.encoder.layer[0].attention.register_forward_pre_hook(
            lambda *_, seen=calls: seen.append(1)
        )
        losses.append([run._step(run._batches[step]) for step in range(3)])
        assert len(calls) == 3 * (1 + ("checkpointing" in name))
    assert losses[0] == losses[1]


EXAMPLE = Path(__file__).parents[2] / "examples/own_optimizer.py"


def test_grids_seeds_and_a_method_of_the_user_s(config, command):
    own = f"own: {{name: '{EXAMPLE}:SignSPSA', lr: 1e-3, eps: [1e-3, 1e-2], model.rank: [1, 2]}}"
    pinned = "pinned: {name: subspace-ucb, rule: shared, directions: [3, 2]}"
    words = [
        f"compare.methods={{{own}, {pinned}}}",
        "compare.seeds=[7, 3]",
        "compare.search_seeds=1",
    ]
    printed = command("compare", config, *words, "train.steps=2")
    assert "directions=[3, 2] is one value" in command.notes
    found = json.loads((config.parent / "out/compare/results.json").read_text())["methods"]
    runs, point = found["own"]["runs"], found["own"]["best_point"]
    searched = [run for run in runs if run["seed"] == 7]
    assert len({json.dumps(run["settings"]) for run in searched}) == 4
    assert min(searched, key=results.final_loss)["point"] == point
    assert [run["point"] for run in runs if run["seed"] == 3] == [point]
    assert found["pinned"]["runs"][0]["steps_by_rule"] == {"shared": 2}
    assert f"| own | 0.001, eps {point['eps']}, model.rank {point['model.rank']} |" in printed
    assert printed.count("| 2 |\n") == 3
    assert "one standard deviation" in printed


def test_a_user_s_optimizer_resumes_and_is_not_run_by_predict(config, command, tmp_path):
    name = f"optimizer.name={shutil.copy(EXAMPLE, tmp_path / 'Mine.py')}:SignSPSA"
    command("finetune", config, name, f"output={tmp_path / 'whole'}")
    command("finetune", config, name, "train.steps=3")
    command("finetune", f"output={tmp_path / 'out'}", "train.steps=6", "--resume")
    whole, out = (json.loads((tmp_path / x / "metrics.json").read_text()) for x in ("whole", "out"))
    assert whole["train_loss"] == out["train_loss"]
    (tmp_path / "Mine.py").unlink()
    named._load.cache_clear()
    assert "label" in command("predict", tmp_path / "out", "good")
    command("export", tmp_path / "out")


def test_an_optimizer_that_wants_gradients_gets_them(config):
    settings = [["optimizer.name=torch.optim:AdamW"], ["optimizer.name=adamw"]]
    runs = [Run(load_config(config, own)) for own in settings]
    ours, theirs = ([run._step(run._batches[step]) for step in range(3)] for run in runs)
    assert ours == pytest.approx(theirs)


def test_k_examples_a_class_are_drawn_by_the_seed(assets, load):
    def drawn(seed):
        run = load(assets / "data/train.jsonl", "data.per_class=5", f"train.seed={seed}")
        for examples in run.examples.values():
            assert sorted(x.targets[0] for x in examples) == [0] * 5 + [1] * 5
        train, held = ({row.origin for row in rows} for rows in run.data.rows.values())
        assert not train & held
        return train

    assert drawn(0) == drawn(0) != drawn(1)


def test_tensorboard(config, command):
    command("finetune", config, "train.tensorboard=true", "optimizer.rule=algorithm-3")
    (events := EventAccumulator(str(config.parent / "out/tensorboard"))).Reload()
    found = json.loads((config.parent / "out/metrics.json").read_text())
    assert [x.value for x in events.Scalars("train/loss")] == pytest.approx(found["train_loss"])
    assert [x.step for x in events.Scalars("validation/accuracy")] == [0, 6]
    assert len(events.Scalars("train/bound")) == 6


def test_a_result_is_stale_once_any_of_its_inputs_has_changed(assets, config, tmp_path):
    for name in ("bert", "data"):
        shutil.copytree(assets / name, tmp_path / name)
    (tmp_path / "rate_of_mine.py").write_text("RATE = 0.1")
    (tmp_path / "mine.py").write_text("import rate_of_mine\nfrom torch.optim import SGD\n")
    words = [f"model.name={tmp_path / 'bert'}", f"data.name={tmp_path / 'data'}"]

    def digest(*more):
        name = f"optimizer.name={tmp_path / 'mine.py'}:SGD"
        return Inputs().digest(load_config(config, [*words, name, *more]))

    digests = [digest(), digest("train.steps=7")]
    assert digest() == digests[0]
    edits = {
        "mine.py": (b"\n", b"\n\n"),
        "rate_of_mine.py": (b"0.1", b"0.2"),
        "data/train.jsonl": (b"good", b"fine"),
        "data/test.jsonl": (b"good", b"fine"),
        "bert/tokenizer.json": (b"plot", b"plan"),
        "bert/model.safetensors": (b"\0\0\x80?", b"\0\0\x81?"),
    }
    for name, edit in edits.items():
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(*edit))
        digests.append(digest())
    assert len(set(digests)) == len(digests)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("train.seed: [1, 2]", "Give compare.seeds"),
        ("optimizer.lr: [1, 2]", "by its own name"),
        ("model.virtual_tokens: [1, 2]", "does not act"),
    ],
)
def test_a_grid_that_would_not_act_is_refused(config, command, options, said):
    assert said in command("compare", config, f"compare.methods={{mezo: {{{options}}}}}", status=2)


@pytest.mark.parametrize(
    ("settings", "passes"),
    [
        (["optimizer.name=mezo"], 2),
        (["optimizer.name=mezo", "train.accumulate=2"], 2),
        (["optimizer.name=fzoo"], 9),
        (["optimizer.name=forward-gradient"], 2),
        (["optimizer.rule=algorithm-3", "optimizer.directions=3", "optimizer.lr=1e-3"], 6),
        (["optimizer.name=adamw", "model.adapter=none"], 3),
        (["optimizer.name=adamw-checkpointing", "model.adapter=none"], 4),
    ],
)
def test_forward_passes_are_counted(config, settings, passes):
    run = Run(load_config(config, settings))
    spent = [run.spent.forwards for _ in run.steps()]
    assert spent[-1] - spent[-2] == pytest.approx(passes, rel=0.05)


def test_a_budget_of_passes_gives_the_same_run_twice(config):
    runs = [Run(load_config(config, ["train.steps=null", "train.forwards=40"])) for _ in "ab"]
    first, second = ([run.spent.forwards for _ in run.steps()] for run in runs)
    assert first == second
    assert first[-2] < 40 <= first[-1]


def test_a_rival_can_be_limited_to_our_tensors(assets, load, tmp_path):
    deep = shutil.copytree(assets / "llama", tmp_path / "deep")
    language_model("llama", num_hidden_layers=10).save_pretrained(deep)
    ours = load(assets / "data", "task.kind=text", "train.steps=1", model=deep)
    list(ours.steps())
    settings = "task.kind=text", "optimizer.name=adamw", "train.tensors=subspace-ucb"
    rival = load(assets / "data", *settings, model=deep)
    assert {*rival.trainable()} == {*ours.optimizer.describe().trained} < {*ours.trainable()}


def test_each_seed_can_have_a_split_and_the_best_check_is_tested(assets, config, command, tmp_path):
    rows = (assets / "data/train.jsonl").read_text().splitlines(keepends=True)
    for seed in (3, 5):
        (tmp_path / f"train-{seed}.jsonl").write_text("".join(rows[:seed]) * 2)
    words = [f"data.train={tmp_path}/train-{{seed}}.jsonl", "data.test=validation.jsonl"]
    words += ["compare.seeds=[3, 5]", "train.best_by=accuracy", "train.evaluations=6"]
    command("compare", config, *words, "train.batch_size=16", "compare.methods={subspace-ucb: }")
    found = json.loads((tmp_path / "out/compare/results.json").read_text())
    runs = found["methods"]["subspace-ucb"]["runs"]
    assert [run["spent"]["examples"] for run in runs] == [36, 60]
    for run in runs:
        best = max(run["validation"], key=lambda point: point["accuracy"])
        assert run["test"]["loss"] == pytest.approx(best["loss"])


def test_a_linear_schedule_warms_up_and_falls(config):
    words = ["optimizer.name=adamw", "optimizer.lr=1", "train.schedule=linear", "train.steps=10"]
    run = Run(load_config(config, words))
    rates = [run.optimizer.param_groups[0]["lr"] for _ in run.steps()]
    assert rates == pytest.approx([0.2, 0.4, 0.6, 0.8, 1, 1, 0.8, 0.6, 0.4, 0.2])
