"""Peak resident memory, in a process of its own and without the libraries' own size."""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_subucb._finetune.runs.meters import peak_memory
from torch_subucb._heap import make_room

from .methods import OURS

CPU = torch.device("cpu")
_M_MMAP_THRESHOLD = -3


def reset_peak_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        Path("/proc/self/clear_refs").write_text("5")


def settle() -> None:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    reset_peak_memory(CPU)


def held_after(warm_up: Callable[[], object]) -> int:
    """What the process holds once `warm_up` has loaded the code that will be measured.

    From before the warm-up, glibc hands freed tensors back at once. Otherwise they would leave
    holes in the heap, and later tensors would fill those without being counted.
    """
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**16)
    warm_up()
    settle()
    return peak_memory(CPU)


def resident(model: Any) -> Any:
    """The model, with weights that are no longer views of their file, so that all of them count."""
    for param in model.parameters():
        if type(param) is torch.nn.Parameter:
            param.data = param.data.clone()
    return model


@contextmanager
def peak_since(empty: int) -> Iterator[list[int]]:
    """A list that will hold the peak within the block, less `empty`."""
    settle()
    found: list[int] = []
    yield found
    found.append(peak_memory(CPU) - empty)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_subucb._finetune.models"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def our_tricks(method: str, model: Any) -> Iterator[None]:
    """Give any other method our trimmed heap before the logits."""

    def trim(layer: Any, inputs: tuple[Tensor]) -> None:
        make_room(CPU, 128 * inputs[0].nbytes)

    head = model.get_output_embeddings()
    with (
        nullcontext()
        if method.startswith(OURS) or not head
        else head.register_forward_pre_hook(trim)
    ):
        yield
