"""Long sequences: what is never written out, and what happens when memory runs out."""

import gc

import pytest
import torch
import torch.nn.functional as F
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from tests.forward_mode.test_models import assert_matches_backprop
from tests.helpers import flat, language_model, token_batch, with_lora
from torch_subucb import SubspaceUCB
from torch_subucb._forward_mode import attention, rules
from torch_subucb._hooks.observation import Observation
from torch_subucb._hooks.recorder import Recorder, Write


class Largest(TorchDispatchMode):
    """Notes the largest tensor that is made, and has no memory for one above `limit`."""

    def __init__(self, limit=2**62):
        super().__init__()
        self.size, self.limit = 0, limit

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if torch.is_tensor(result) and not func.is_view and not result._is_zerotensor():
            if result.numel() > self.limit:
                raise torch.OutOfMemoryError("out of memory")
            self.size = max(self.size, result.numel())
        return result


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(attention, "_FEWEST", 1)
    monkeypatch.setattr(attention, "_PER_QUERY", 2)
    monkeypatch.setattr(rules, "_LOGITS", 200)


def largest_in_steps(model, ids):
    optimizer = SubspaceUCB(model.parameters())
    with Largest() as largest:
        for step in range(3):
            optimizer.step(lambda: model(ids + step, labels=ids + step).loss)  # noqa: B023
            assert optimizer.last_step.block == "late"
    return largest.size


def test_attention_takes_memory_linear_in_length(monkeypatch):
    monkeypatch.setattr(attention, "_FEWEST", 1)
    model = with_lora(language_model("llama", num_hidden_layers=1))
    short, long = (largest_in_steps(model, torch.randint(3, 40, (1, n))) for n in (256, 512))
    assert long <= 2 * short


def test_logits_get_no_tangents():
    model = language_model("llama", vocab_size=5000, num_hidden_layers=1)
    assert largest_in_steps(model, torch.randint(3, 40, (4, 32))) == 4 * 32 * 5000


@pytest.mark.parametrize("mask", [None, "causal", "padding", "learnt"])
def test_blocks_of_attention_add_up(small_blocks, mask):
    q, k, v, bias = params = [torch.randn(2, n, 9, 9).requires_grad_() for n in (4, 2, 2, 1)]
    masks = {"padding": torch.rand(2, 1, 1, 9) < 0.8, "learnt": bias}
    options = {"is_causal": mask == "causal", "attn_mask": masks.get(mask), "enable_gqa": True}
    assert_matches_backprop(
        lambda: F.scaled_dot_product_attention(q, k, v, **options).sin().sum(), params
    )


def test_a_pass_that_runs_out_of_memory_is_repeated_with_fewer_directions():
    def train(limit):
        torch.manual_seed(0)
        model = language_model("llama").double()
        optimizer = SubspaceUCB(model.parameters(), directions=5, rule="shared", chunk_size=5)
        batch = token_batch("llama", size=1024)
        with Largest(limit) as largest:
            optimizer.step(lambda: model(**batch).loss)
        return flat(model), optimizer.last_step.detour, largest.size

    expected, detour, size = train(2**62)
    with pytest.warns(RuntimeWarning, match="ran out of memory"):
        weights, slow, _ = train(size - 1)
    assert (detour, slow) == (None, "memory")
    torch.testing.assert_close(weights, expected, rtol=0, atol=1e-6)


def test_a_step_leaves_no_activations_for_the_garbage_collector():
    """Python would not hurry to collect them, however full the device is."""
    model = with_lora(language_model("llama", num_hidden_layers=7))
    optimizer = SubspaceUCB(model.parameters())
    gc.collect()
    gc.disable()
    try:
        for step in range(4):
            optimizer.step(lambda: model(**token_batch("llama", step)).loss)  # noqa: B023
        assert not [x for x in gc.get_objects() if type(x) in (Observation, Recorder, Write)]
    finally:
        gc.enable()


def test_one_micro_batch_s_logits_are_freed_before_the_next_makes_its_own():
    def loss(logits, **_):
        alive.append(sum(not x.expired() for x in made))
        scores = logits.log_softmax(2)  # autograd saves these
        made.append(StorageWeakRef(scores.untyped_storage()))
        return -scores[..., 3].mean()

    model, made, alive = with_lora(language_model("llama")), [], []
    model.get_base_model().loss_function = loss
    parts = [token_batch("llama", part) for part in range(3)]
    SubspaceUCB(model.parameters()).step(lambda: sum(model(**part).loss for part in parts))
    assert len(alive) > 6
    assert not any(alive)
