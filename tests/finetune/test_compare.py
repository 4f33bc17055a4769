import json
import shutil
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_subucb._finetune import named
from torch_subucb._finetune.config import load_config
from torch_subucb._finetune.runs import compare
from torch_subucb._finetune.runs.report import speedup
from torch_subucb._finetune.runs.run import Run

METHODS = "compare.methods={subspace-ucb: , head-only: {lr: [1e-4, 1e-3]}, mezo: {lr: 1e4}}"


def test_compare(config, command, monkeypatch):
    printed = command("compare", config, METHODS)
    folder = config.parent / "out/compare"
    methods = json.loads((folder / "results.json").read_text())["methods"]
    grid = [run["lr"] for run in methods["head-only"]["runs"]]
    assert grid[0] < methods["head-only"]["best_lr"] < grid[-1]
    assert "| mezo | 10000 | diverged (1 of 1)" in printed
    (ours,) = methods["subspace-ucb"]["runs"]
    assert ours["test"]["loss"] > 0
    assert ours["spent"]["peak_bytes"] > 0
    assert {path.name for path in folder.glob("*.png")} == {
        "loss-by-seconds.png",
        "loss-by-forwards.png",
    }

    monkeypatch.setattr(compare, "ProcessPoolExecutor", None)  # a second call must train nothing
    assert command("compare", config, METHODS) == printed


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
    assert min(searched, key=compare.final_loss)["point"] == point
    assert [run["point"] for run in runs if run["seed"] == 3] == [point]
    assert found["pinned"]["runs"][0]["steps_by_rule"] == {"shared": 2}
    assert f"| own | 0.001, eps {point['eps']}, model.rank {point['model.rank']} |" in printed
    assert printed.count("| 2 |\n") == 2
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
    results = json.loads((config.parent / "out/metrics.json").read_text())
    assert [x.value for x in events.Scalars("train/loss")] == pytest.approx(results["train_loss"])
    assert [x.step for x in events.Scalars("validation/accuracy")] == [0, 6]
    assert len(events.Scalars("train/bound")) == 6
