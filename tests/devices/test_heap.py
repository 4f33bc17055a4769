import pytest
import torch

from torch_subucb import _heap


@pytest.mark.parametrize(("device", "expected"), [("cpu", [170, 180]), ("meta", [])])
def test_the_heap_is_trimmed_only_once_the_process_has_grown(monkeypatch, device, expected):
    held, trimmed = 0, []
    monkeypatch.setattr(_heap, "_least", float("inf"))
    monkeypatch.setattr(_heap, "_anonymous_bytes", lambda: held * 2**20)
    monkeypatch.setattr(_heap, "_trim", lambda _: trimmed.append(held))
    for held, coming in ((150, 0), (100, 0), (160, 0), (170, 0), (175, 0), (180, 60)):  # noqa: B007
        _heap.make_room(torch.device(device), coming * 2**20)
    assert trimmed == expected
