"""Push one sublayer's write, and follow the tangent along the residual stream to the output h."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._hooks.hooks import Hooks
from .._hooks.observation import Observation, Reading
from .._hooks.recorder import Write
from .._hooks.structure import Sublayer
from .duals import join, plus, split
from .mode import ForwardMode


def follow(
    seen: Observation, pushes: Mapping[Write, Tensor], later: Sequence[Write], dtype: torch.dtype
) -> tuple[dict[Write, Tensor], dict[Reading, Tensor]]:
    """Return the stream's tangent once each `later` write has joined it, and the tangent of each h.

    Both have the scored rows alone, and the first are held in `dtype`.
    """
    at_joints, at_outputs = dict[Write, Tensor](), dict[Reading, Tensor]()
    writes = {(write.sublayer, write.number): write for write in (*pushes, *later)}
    counts, joining = Counter[Sublayer](), defaultdict[object, list[Write]](list)
    last = next(reversed(seen.readings.values()))

    def at_write(sublayer: Sublayer, y: Tensor) -> Tensor:
        write = writes.get((sublayer, counts[sublayer]))
        counts[sublayer] += 1
        if write is None or y.shape != write.shape:
            return y
        joining[sublayer.joint] += [write] if write in later else []
        if write not in pushes:
            return y
        primal, tangent = split(y)
        return join(primal, plus(tangent, write.match.push(pushes[write]).to(y)))

    def at_joint(joint: object, x: Tensor) -> Tensor:
        written, tangent = joining.pop(joint, []), split(x)[1]
        if written and tangent is not None:
            at_joints.update(dict.fromkeys(written, written[0].reading.scored(tangent).to(dtype)))
        return x

    def at_output(reading: Reading, h: Tensor) -> Tensor:
        primal, tangent = split(h)
        if tangent is not None and h.shape == reading.h.shape:
            at_outputs[reading] = reading.scored(tangent)
        if reading is last:
            seen.stop()
        return primal.detach()

    def install(hooks: Hooks) -> None:
        hooks.enter_context(forward_ad.dual_level())
        ForwardMode(hooks, seen.replay)
        if seen.structure.skips:
            seen.prefix.skip(hooks)
        for sublayer in dict.fromkeys(sublayer for sublayer, _ in writes):
            sublayer.at_write(hooks, partial(at_write, sublayer))
        for joint in dict.fromkeys(x.sublayer.joint for x in later if x.sublayer.joint):
            hooks.at(joint, partial(at_joint, joint))
        seen.at_readings(hooks, at_output)

    seen.replay.run(install)
    return at_joints, at_outputs
