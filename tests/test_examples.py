"""The examples, and the code in the README and the docs, run as written."""

import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import language_model, token_batch
from torch_subucb import quantize
from torch_subucb._finetune.config import load_config

ROOT = Path(__file__).parents[1]
TRAINING = [
    "training_loop",
    "forward_trainer",
    "accelerate_loop",
    "lightning_module",
    "f1_objective",
    "dpo",
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", TRAINING)
def test_training_examples_beat_chance(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert int(re.findall(r"held-out.* (\d+)%", capsys.readouterr().out)[-1]) >= 45


def test_regret_example():
    runpy.run_path(str(ROOT / "examples/regret.py"))
    assert Path("runs/regret.png").stat().st_size > 0


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def test_readme():
    model = quantize(language_model("llama"), bits=4)
    names = {"model": model, "loader": [token_batch("llama", n) for n in range(3)]}
    exec(code_in("README.md"), names)
    found = names["optimizer"].describe()
    assert found.kernels
    assert any(x.any() for name, x in model.named_parameters() if "lora_B" in name)


def test_solvers_page():
    exec(code_in("docs/solvers.md"), names := {})
    assert names["result"].fun < 1e-8


def test_configs_load_and_each_has_an_output_of_its_own():
    outputs = [load_config(path).output for path in ROOT.glob("configs/**/*.yaml")]
    assert len(set(outputs)) == len(outputs) > 10
    assert all(output.startswith("runs/") for output in outputs)


def test_the_sharded_example_runs_under_torchrun():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = f"--master-port={server.getsockname()[1]}"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1", port]
    command = [*torchrun, "--nproc-per-node=2", ROOT / "examples/sharded_base.py"]
    printed = subprocess.check_output(command, text=True, timeout=300)
    assert int(re.findall(r"held-out.* (\d+)%", printed)[-1]) >= 45
