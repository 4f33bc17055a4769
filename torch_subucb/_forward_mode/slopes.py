"""Measure the loss's slopes along directions in the parameters, by `jvp` under `vmap`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.func import jvp, vmap

from .._errors import NO_SLOPE, ForwardModeError, is_out_of_memory
from .._hooks.hooks import Hooks
from .._hooks.replay import Replay
from .._hooks.trace import Trace
from .._private import warn_of_vmap_loops
from .duals import split
from .mode import ForwardMode
from .tangents import Tangents

_VMAP_FAILURE = re.compile(r"vmap|[Bb]atch(ing)? rule|BatchedTensor|FuncTorchBatched|have storage")
_CAPTURED = (
    "The closure writes in place to a tensor made outside it. Register that tensor as a module's "
    "buffer, or create it inside the closure."
)

# The first `jvp` makes torch warn of its own use of TorchScript. Filtering that during a step would
# make Python forget which warnings it has shown.
with warnings.catch_warnings(), torch.inference_mode(False):
    warnings.filterwarnings("ignore", "`torch.jit.script` is")
    jvp(torch.neg, (torch.zeros((), device="cpu"),), (torch.zeros((), device="cpu"),))


@dataclass
class Slopes:
    loss: Tensor
    values: Tensor  # one for each direction, in float64 on the CPU
    touched: set[int] = field(default_factory=set)  # the parameters that the closure read
    draws: bool = False  # whether trials must run under `ForwardMode` to see the same dropout


def forward_slopes(
    replay: Replay,
    count: int,
    tangents_of: Callable[[Tensor, range], Tangents],
    chunk: int | None = None,
    *,
    may_be_flat: bool = False,
) -> Slopes:
    """Measure `count` directions, `chunk` to a pass, or fewer if memory runs out.

    `tangents_of(direction, running)` gives the tangents of a direction among those of one pass.
    """
    model, modes = replay.model, list[ForwardMode]()
    if model.lacks_grad is None:
        replay.look(grad=True)
        if model.linear:
            Trace(replay)  # it warns of a module through which no tangent would pass

    def measure(direction: Tensor, running: range) -> tuple[Tensor, Tensor]:
        def install(hooks: Hooks) -> None:
            modes.append(ForwardMode(hooks, replay, tangents_of(direction, running)))

        def evaluate(origin: Tensor) -> Tensor:  # the mode brings in the tangents
            loss = replay.call(install, grad=True)
            with torch.enable_grad():
                loss = modes[-1].swap(loss)
            if split(loss)[1] is None and not may_be_flat:
                raise ForwardModeError(NO_SLOPE)
            return loss

        origin = torch.zeros((), device="cpu")
        return jvp(evaluate, (origin,), (origin,))  # type: ignore[return-value]

    passes, start = list[tuple[Tensor, Tensor]](), 0
    size = chunk or count
    with replay.ranks.together():
        while start < count:
            running = range(start, min(start + (size if model.can_vmap else 1), count))
            numbers = torch.arange(running.start, running.stop, device="cpu")
            warn_of_vmap_loops(False)  # it loops over the directions for some operators
            try:
                if len(running) == 1:
                    loss, slope = measure(numbers[0], running)
                    passes.append((loss[None], slope[None]))
                else:
                    passes.append(vmap(measure, (0, None), randomness="same")(numbers, running))
                start = running.stop
            except (RuntimeError, MemoryError) as error:
                if "mutate a captured Tensor" in str(error):
                    raise ForwardModeError(_CAPTURED) from error
                if len(running) > 1 and is_out_of_memory(error):
                    size, replay.detour = len(running) // 2, "memory"
                elif len(running) > 1 and _VMAP_FAILURE.search(str(error)):
                    model.can_vmap, replay.detour = False, "no vmap"
                elif "have storage" in str(error):
                    raise ForwardModeError(
                        f"An operator cannot run under `jvp`: {error}."
                    ) from error
                else:
                    raise
            finally:
                warn_of_vmap_loops(True)
    loss = replay.ranks.mean(passes[0][0][0].detach().clone())
    values = replay.ranks.mean(torch.cat([slopes for _, slopes in passes]).detach())
    read = torch.tensor([index in modes[-1].touched for index in replay.params], device="cpu")
    (read,) = replay.ranks.sum([read.float()])
    touched = {
        index for index, is_read in zip(replay.params, read.tolist(), strict=True) if is_read
    }
    return Slopes(loss, values.cpu().double(), touched, modes[-1].draws)
