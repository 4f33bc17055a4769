"""Two gloo processes on loopback, with batches of 5 and 3 examples."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.integrations import ranks


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    shared = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", ranks.__name__, folder],
            env={**shared, "RANK": rank, "LOCAL_RANK": rank, "LOCAL_WORLD_SIZE": "2"},
            cwd=Path(__file__).parents[2],
        )
        for rank in "01"
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


def assert_like_one_process(found, key, alone):
    assert torch.equal(found[0][key], found[1][key])
    assert (found[0][key] - alone).norm() < 1e-2 * alone.norm()


@pytest.mark.parametrize("case", ranks.CASES, ids="-".join)
def test_ranks_match_one_process_on_the_joined_batch(found, case):
    """The ranks began from different weights and seeds."""
    assert_like_one_process(found, case, ranks.train(*case))


@pytest.mark.parametrize("wrapper", ["ddp", "accelerate"])
def test_wrapped_models(found, wrapper):
    assert_like_one_process(found, wrapper, ranks.train("llama", "ucb"))


def test_trainer(found, tmp_path):
    assert_like_one_process(found, "trainer", ranks.with_trainer(tmp_path, 8))


def test_all_ranks_stop_skipping_when_one_must(found):
    assert_like_one_process(found, "early", ranks.with_early_blocks()[0])
    assert found[0]["detours"] == found[1]["detours"]
    assert found[0]["detours"][1::2] == [None, "no skip"]


def test_a_sharded_base_trains_as_a_whole_one_does(found):
    assert_like_one_process(found, "shards", ranks.with_shards())


def test_faults_are_agreed(found):
    for own in found:
        assert (own["first"], own["nan"]) == ("accepted", "non-finite loss")
        assert "ZeroDivisionError" in own["raises"]
        assert own["unchanged"]
        assert own["empty"] == "accepted"
        assert "`ignored_params`" in own["fsdp"]
    assert "on rank 0" in found[1]["raises"]
    assert found[1]["alone"] == "accepted"
    assert "Another rank has died" in found[0]["death"]
