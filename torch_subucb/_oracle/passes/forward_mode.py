"""Run a closure along several directions at once, as a `vmap` over `jvp`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.func import jvp, vmap

from ..._private import warn_of_vmap_loops
from ..errors import ForwardModeError, is_captured_write, is_out_of_memory
from ..replay.patches import TURN
from .differentiator import Differentiator

_VMAP_FAILURE = re.compile(r"vmap|[Bb]atch(ing)? rule|BatchedTensor|FuncTorchBatched|have storage")

# The first `jvp` makes torch warn of its own use of TorchScript. Filtering that during a step would
# make Python forget which warnings it has shown.
with warnings.catch_warnings(), torch.inference_mode(False):
    warnings.filterwarnings("ignore", "`torch.jit.script` is")
    jvp(torch.neg, (torch.zeros((), device="cpu"),), (torch.zeros((), device="cpu"),))


@contextmanager
def _quiet_loops() -> Iterator[None]:
    """`vmap` loops over the directions for some in-place operators, as the rules expect it to."""
    warn_of_vmap_loops(False)
    try:
        yield
    finally:
        warn_of_vmap_loops(True)


def along_directions(
    count: int,
    chunk: int,
    evaluate: Callable[[Tensor, range], tuple[Differentiator, list[Tensor]]],
) -> tuple[Differentiator, list[Tensor]]:
    """The first pass, and each of the results stacked over `count` directions.

    `evaluate(direction, running)` runs the closure, where `running` are the directions of that
    pass. There are `chunk` to a pass, or fewer if memory runs out, or one where `vmap` cannot run.
    """
    runs: list[Differentiator] = []

    def one(direction: Tensor, running: range) -> list[Tensor]:
        def inner(origin: Tensor) -> tuple[Tensor, list[Tensor]]:
            run, results = evaluate(direction, running)
            runs[bool(running.start) :] = [run]
            return origin, results

        # The parameters get their tangents from the mode; this input only opens the level.
        origin = torch.zeros(())
        return jvp(inner, (origin,), (origin,), has_aux=True)[2]  # type: ignore[misc]

    passes, start, vmap_failed, out_of_memory = [], 0, False, False
    while start < count:
        running = range(start, min(start + chunk, count))
        numbers = torch.arange(running.start, running.stop, device="cpu")
        try:
            with TURN, _quiet_loops():
                if len(running) == 1:
                    passes.append([part[None] for part in one(numbers[0], running)])
                else:
                    passes.append(vmap(one, in_dims=(0, None), randomness="same")(numbers, running))
        except (RuntimeError, MemoryError) as error:
            if is_captured_write(error):
                raise ForwardModeError(
                    "The closure writes in place to a tensor made outside it. Register that "
                    "tensor as a module's buffer, or create it inside the closure."
                ) from error
            if len(running) > 1 and is_out_of_memory(error):
                chunk, out_of_memory = len(running) // 2, True
            elif len(running) > 1 and _VMAP_FAILURE.search(str(error)):
                chunk, vmap_failed = 1, True
            else:
                raise
        else:
            start = running.stop
    seen = runs[0].seen
    seen.vmap_failed, seen.out_of_memory = vmap_failed, out_of_memory
    seen.differenced |= runs[-1].seen.differenced
    return runs[0], [torch.cat(parts).detach() for parts in zip(*passes, strict=True)]
