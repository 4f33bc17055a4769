import gc

import pytest
import torch

torch.set_num_threads(1)  # the models are tiny


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that torch and transformers have imported


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def fresh_accelerator():
    """Accelerate keeps its settings in a global."""
    from accelerate.state import AcceleratorState

    yield
    AcceleratorState._reset_state(reset_partial_state=True)


if not hasattr(torch.utils.backend_registration, "_DummyBackendModule"):  # as in torch 2.9
    collect_ignore = ["simulated.py", "devices/test_simulated.py"]
