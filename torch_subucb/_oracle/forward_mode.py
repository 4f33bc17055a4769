"""Directional derivatives by `torch.func.jvp`, several to a pass under `vmap`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.func import debug_unwrap, jvp, vmap

from .._directions.batch import Params
from .._directions.per_example import ExampleSketch
from .differentiator import Differentiator, Observations
from .errors import ForwardModeError
from .replay import Replay, scalar_loss
from .rules import split
from .tangents import Tangents

_VMAP_FAILURE = re.compile(r"vmap|[Bb]atch(ing)? rule|BatchedTensor|FuncTorchBatched|have storage")
_CAPTURED = "mutate a captured Tensor"


@dataclass
class Slopes:
    loss: Tensor
    values: Tensor  # (directions,), float64 on the CPU
    by_example: Tensor  # (directions, examples), of the losses before their reduction
    seen: Observations
    vmap_failed: bool = False


def _reattached(loss: Tensor, parts: list[Tensor]) -> Tensor:
    """A closure may call `backward` on parts of its loss, and return their sum as a bare number."""
    if not parts or any(part.numel() != 1 for part in parts):
        return loss
    total = scalar_loss(sum(parts))
    tolerance = 4 * len(parts) * torch.finfo(total.dtype).eps
    same = total.detach().isclose(loss.to(total), rtol=tolerance, atol=0, equal_nan=True)
    return total if same else loss


def forward_slopes(
    replay: Replay,
    params: Params,
    count: int,
    tangents: Callable[[Tensor, range], Tangents],
    *,
    chunk: int,
    examples: ExampleSketch | None = None,
    watch: Collection[int] = (),
    allow_constant: bool = False,
) -> Slopes:
    """Measure `count` directions, `chunk` to a pass. Where `vmap` cannot run, one to a pass."""
    modes: list[Differentiator] = []

    def one_lane(lane: Tensor, running: range) -> tuple[Tensor, Tensor, Tensor]:
        def evaluate(_: Tensor) -> tuple[Tensor, Tensor]:
            mode = Differentiator(params, tangents(lane, running), lane, examples, watch)
            loss = scalar_loss(mode.swap(replay(mode.active())))
            if split(loss)[1] is None:
                loss = _reattached(loss, mode.backward_losses)
            mode.audited(loss)
            expected = mode.live or not mode.touched
            if split(loss)[1] is None and expected and not allow_constant:
                raise ForwardModeError(
                    "The loss does not depend differentiably on the parameters. Is it detached, "
                    "made with `.item()`, computed in inference mode or from another model?"
                )
            modes.append(mode)
            parts = mode.example_slopes
            return loss, torch.cat(parts) if parts else loss.new_zeros(0)

        # The parameters get their tangents from the mode; this input only opens the level.
        origin = torch.zeros(())
        return jvp(evaluate, (origin,), (origin,), has_aux=True)  # type: ignore[return-value]

    results, start, vmap_failed = [], 0, False
    while start < count:
        running = range(start, min(start + chunk, count))
        lanes = torch.arange(running.start, running.stop, device="cpu")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
                if len(running) == 1:
                    results.append([part[None] for part in one_lane(lanes[0], running)])
                else:
                    batched = vmap(one_lane, in_dims=(0, None), randomness="same")
                    results.append(list(batched(lanes, running)))
        except RuntimeError as error:
            if _CAPTURED in str(error):
                raise ForwardModeError(
                    "The closure writes in place to a tensor made outside it. Register that "
                    "tensor as a module's buffer, or create it inside the closure."
                ) from error
            if len(running) == 1 or not _VMAP_FAILURE.search(str(error)):
                raise
            chunk, vmap_failed = 1, True
        else:
            start = running.stop
            replay.math_attention |= modes[-1].seen.attention_dropout

    losses, values, by_example = (torch.cat(parts).detach() for parts in zip(*results, strict=True))
    seen = modes[0].seen
    seen.touched = set(modes[0].touched)
    seen.input_sums = {index: debug_unwrap(sums) for index, sums in seen.input_sums.items()}
    return Slopes(
        losses[0].clone(), values.cpu().double(), by_example.cpu().double(), seen, vmap_failed
    )
