"""A step's first pass gives the loss, c = ∂L/∂h, and the way back from each write."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from .._directions.streams import working_dtype
from .._heap import make_room
from .._tensors import at_a_time, full_precision
from .closures import SETTLE
from .hooks import Hooks, Site, Stop
from .loss import LossGradients
from .prefix import Prefix
from .recorder import LayerCall, Recorder, Write, gradients
from .replay import Replay
from .residual_path import Norm, carry_back
from .rows import Match
from .structure import Structure, note_course
from .sums import Sums

Guess = Callable[[Write], Tensor | None]  # gives the gradient at a write, if it has an estimate
_TOGETHER = 2**22  # bytes of activations, up to which sublayers share a call of autograd
_ADVICE = 'That was the backward inside a sublayer. With reverse="head", none runs.'


@dataclass(eq=False)
class Reading:
    """This is one use of the model's output h."""

    h: Tensor
    pictures: Tensor | None
    norms: list[Norm]
    rows: Tensor = field(init=False)  # the scored ones, which the loss depends on
    c: Tensor = field(init=False)  # on those rows

    def scored(self, x: Tensor) -> Tensor:
        """Return the scored rows of a tensor that has h's tokens."""
        rows = x.reshape(-1, x.shape[-1])
        rows = rows if len(rows) == len(self.rows) else rows[self.rows.to(x.device)]
        return rows.to(self.rows.device, working_dtype(self.h))

    @cached_property
    def carried(self) -> list[Tensor]:
        """Return Pᵀc, for the residual path P from before each norm, and from after the last."""
        return carry_back(self.norms, self.c)


class Observation:
    def __init__(self, replay: Replay, structure: Structure) -> None:
        self.replay, self.structure, ranks = replay, structure, replay.ranks
        self.prefix = Prefix(structure.frozen, replay.device_types)
        self.readings: dict[tuple[Site, int], Reading] = {}  # by the number of the site's call
        self.writes: list[Write] = []
        self._loss, self._head = LossGradients(), list[LayerCall]()
        self._norms, self._counts, self._course = list[Norm](), Counter[Site](), set[Any]()
        self._latest: tuple[Tensor, Tensor] | None = None  # h as it came, and as it went on
        # FSDP frees a block's weights when it ends, so there a further pass carries gradients back.
        self.is_sharded = any(hasattr(block, "reshard") for block in replay.model.blocks)
        self._free_bytes = 0 if self.is_sharded else structure.free_bytes
        idle = replay.params.keys() - structure.used
        for index in (*structure.direct, *idle):
            self._loss.add(index, replay.params[index])
        with ranks.together():
            loss = replay.call(self._install, grad=True)
            self._totals = self._loss.totals(loss)
        self.loss = ranks.mean(loss.detach())
        self._course |= self._recorder.ran
        del self._recorder, self._latest
        self.readings = {key: x for key, x in self.readings.items() if self._score(x)}
        self.writes = [write for write in self.writes if self._match(write)]
        is_read = bool(self.readings) or any(call in self._totals for call in self._head)
        is_alike = self._course == structure.course and idle.isdisjoint(self._totals)
        self.fits = not ranks.any(not (is_read and is_alike))

    def _install(self, hooks: Hooks) -> None:
        structure, model = self.structure, self.replay.model
        self._recorder = Recorder(hooks, structure, model, self._keep, self._keep_head)
        self.prefix.record(hooks)
        for block in model.blocks:
            hooks.around(block, partial(self._note_block, block))
        for norm in structure.norms:
            hooks.at(Site(norm, is_result=False), partial(self._note_norm, norm))
        for site in structure.outputs:
            hooks.at(site, partial(self._read, site))
        for entry in model.entries:
            hooks.around(entry, self._loss.around_model)
        note_course(hooks, model.entries, self._course)
        hooks.callback(SETTLE.reset, SETTLE.set(self._loss.settle))

    def _note_block(self, block: nn.Module, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._course.add(block)
        make_room(self.replay.device)
        return call(*args, **kwargs)

    def _note_norm(self, norm: nn.LayerNorm, x: Tensor) -> Tensor:
        if self.writes and self.writes[-1].reading is None:
            weight = 1.0 if norm.weight is None else norm.weight.detach().clone()
            self._norms.append(Norm(x.detach(), weight, norm.eps))
        return x

    def _keep_head(self, call: LayerCall) -> None:
        self._head.append(call)
        if call.edge is not None:
            self._loss.add(call, call.edge)

    def _keep(self, write: Write) -> None:
        """The earliest graphs go first, so that the pass which makes them again can stop early."""
        write.norms_before = len(self._norms)
        self.writes.append(write)
        self._free_bytes -= write.nbytes
        if self.structure.reverse == "all" and self.structure.bypassed:
            for call in write.calls if write.edge is not None else ():
                self._keep_head(call)
            return
        is_needed = self.structure.reverse == "all" and not self.is_sharded  # it is one whole graph
        for earlier in self.writes[: -1 if is_needed else None]:
            if self._free_bytes < 0 and earlier.is_kept:
                self._free_bytes += earlier.nbytes
                earlier.release()

    def _read(self, site: Site, h: Tensor) -> Tensor:
        number, batch = self._counts[site], self._recorder.batch
        self._counts[site] += 1
        if self._latest is not None and h is self._latest[0]:  # a further head reads the same h
            return self._latest[1]
        reading = Reading(h.detach(), batch.pictures, self._norms)
        self._norms = []
        batch.end()
        for write in self.writes:
            if write.reading is None and write.sublayer.output == site:
                write.reading = reading
        if not torch.is_grad_enabled():  # the closure wants a constant, such as a reference's
            return h
        make_room(h.device, h.nbytes * 128)  # for the logits
        self.readings[site, number] = reading
        self._loss.add(reading, leaf := h.detach().requires_grad_())
        self._latest = h, leaf.clone()
        return self._latest[1]

    def _gradient(self, key: Any) -> Tensor | None:
        """Return this rank's part of the gradient of all ranks' loss."""
        g, share = self._totals.get(key), self.replay.ranks.share
        if g is None or share == 1:
            return g
        return g * share if share else torch.zeros_like(g)

    def _score(self, reading: Reading) -> bool:
        if (c := self._gradient(reading)) is None:
            return False
        reading.rows = c.reshape(-1, c.shape[-1]).any(1).nonzero()[:, 0]
        reading.c = reading.scored(c)
        for norm in reading.norms:
            norm.x = reading.scored(norm.x)
            norm.weight = torch.as_tensor(norm.weight).to(norm.x)
        return True

    def _match(self, write: Write) -> bool:
        reading, shape = write.reading, write.shape
        if reading is None or not hasattr(reading, "c"):
            write.release()
        elif not write.sublayer.has_own_tokens and shape[:-1].numel() == reading.h[..., 0].numel():
            write.match = Match(shape, reading.rows)
        else:
            pictures = reading.pictures if write.sublayer.joint is None else None
            write.match = Match.by_example(shape, reading.h, reading.rows, write.real, pictures)
        if write.is_kept and not all(saved.is_intact() for saved in write.saved):
            write.release()
        return write.match is not None

    def at_readings(self, hooks: Hooks, see: Callable[[Reading, Tensor], Tensor]) -> None:
        """In a later pass, replace each h that the loss depends on by `see` of it."""
        counts = Counter[Site]()

        def at(site: Site, h: Tensor) -> Tensor:
            reading = self.readings.get((site, counts[site]))
            counts[site] += 1
            return h if reading is None else see(reading, h)

        for site in self.structure.outputs:
            hooks.at(site, partial(at, site))

    def stop(self) -> None:
        """End a later pass, unless other ranks may wait for the rest of it."""
        if self.replay.ranks.size == 1:
            raise Stop

    def sums(self, guess: Guess) -> Sums:
        """Return the head's gradients, and those that follow from the guesses at the writes."""
        params, sums = self.replay.params, Sums(self.replay.params)
        for index in self.structure.direct:
            if (g := self._gradient(index)) is not None:
                sums.add_direct(index, g)
        for call in self._head:
            if call.layer.up is None:
                sums.add_features(call.layer.weight, call.x.read())
            elif (g := self._gradient(call)) is not None:
                call.real = g.reshape(-1, g.shape[-1]).any(1)
                sums.add([(call, g)])
        self._totals, self._head = {}, []
        missing = {(x.sublayer, x.number): x for x in self.writes if not x.is_kept}
        group, like = list[Write](), next(iter(params.values()))
        for write in reversed([x for x in self.writes if x.is_kept]):
            group.append(write)
            if sum(x.nbytes for x in group) > at_a_time(_TOGETHER, like):
                self._pull([(x, guess(x)) for x in group], sums)
                group = []
        self._pull([(x, guess(x)) for x in group], sums)
        if self.replay.ranks.any(bool(missing)):
            self.replay.detour = self.replay.detour or (None if self.is_sharded else "inputs")
            self.replay.run(partial(self._install_again, missing, guess, sums), grad=True)
        sums.finish(self.replay.ranks)
        return sums

    def _install_again(
        self, missing: dict[Any, Write], guess: Guess, sums: Sums, hooks: Hooks
    ) -> None:
        """Make the graphs that were not kept, and use each at once."""

        def take(write: Write) -> None:
            first = missing.pop((write.sublayer, write.number), None)
            with torch.no_grad():
                self._pull([(write, None if first is None else guess(first))], sums)
            if not missing:
                self.stop()

        Recorder(hooks, self.structure, self.replay.model, take)
        if self.structure.skips:
            self.prefix.skip(hooks)

    def _pull(self, pairs: list[tuple[Write, Tensor | None]], sums: Sums) -> None:
        """Carry the gradient at each write back to its layers, and free its activations."""
        guessed = [(write, g) for write, g in pairs if g is not None]
        if self.structure.reverse == "head":  # each layer is its own writer
            found = [(call, g * call.layer.scale) for write, g in guessed for call in write.calls]
        else:
            guessed = [(write, g) for write, g in guessed if write.edge is not None]
            calls = [call for write, _ in guessed for call in write.calls if call.edge is not None]
            rows = [index for write, _ in guessed for index in write.sublayer.rows]
            targets = [*(call.edge for call in calls), *(self.replay.params[i] for i in rows)]
            try:
                grads = gradients([x.edge for x, _ in guessed], targets, [g for _, g in guessed])
            except Exception as error:
                error.add_note(_ADVICE)
                raise
            found = [(call, g) for call, g in zip(calls, grads, strict=False) if g is not None]
            for index, g in zip(rows, grads[len(calls) :], strict=True):
                if g is not None:
                    sums.add_direct(index, g)
        with full_precision(self.replay.device_types):
            sums.add(found)
        for write, _ in pairs:
            write.release()
