"""`SubspaceUCB` and the baselines share this base: a step is all or nothing, and says why."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .._checks import require_count, require_number
from .._directions.batch import Params
from .._directions.moves import Move
from .._directions.streams import derive
from .._hooks.closures import Closure
from .._hooks.model import Model, make_ordinary
from .._hooks.replay import Replay
from .._ranks import Ranks
from .._rules.report import DETOURS, StepReport
from .._tensors import full_precision, is_packed
from .state_dict import RUN, VERSION, keep_numbering, packed, unpacked

FAILURES_BEFORE_WARNING = 10
_GRADIENTS_IGNORED = (
    "The parameters hold gradients from a backward pass, and this optimizer ignores them. To "
    "accumulate micro-batches, run them all inside one closure."
)
_LOSS_SCALING = (
    "A GradScaler, as in Lightning's precision='16-mixed', needs gradients, and there are none. "
    "Use 'bf16-mixed', or autocast with no scaler."
)
_PACKED = (
    "Some parameters that require grad are quantised, and a step cannot move those. They stay as "
    "they are; `torch_subucb.add_lora` gives their layers adapters."
)
_OFFLOADED = (
    "A trainable parameter is on the meta device, as those that `device_map` offloads are. Only "
    "frozen layers can be offloaded: freeze it, or keep it in memory."
)


@dataclass
class Context:
    """It holds the inputs of one step."""

    replay: Replay
    params: Params
    groups: dict[int, dict[str, Any]]  # each parameter's
    memory: Any  # as the last step's `Outcome` left it, or None
    step: int
    seed: int


@dataclass
class Outcome:
    loss: Tensor
    report: StepReport
    move: Move | None
    memory: Any = None  # plain containers and tensors
    finish: Callable[[], None] | None = None  # the rest of the commit


class ForwardOptimizer(Optimizer, ABC):
    """This optimizer calls a closure for its loss, and reads no `.grad`."""

    _PER_GROUP: ClassVar[tuple[str, ...]] = ("lr", "weight_decay")
    _step_supports_amp_scaling = True  # so that a GradScaler calls `step`, which can explain
    last_step: StepReport | None = None
    _process_group: Any = None
    _agreed = False  # with the other ranks, on the seed and the weights
    _explained: frozenset[str] = frozenset()  # the warnings that are given only once
    _model: Model | None = None

    def __init__(self, params: ParamsT, defaults: dict[str, Any], process_group: Any) -> None:
        self._process_group = process_group
        if isinstance(params, torch.nn.Module):
            raise TypeError("Pass `model.parameters()`, not the model.")
        if defaults["seed"] is None:
            defaults["seed"] = torch.initial_seed()
        require_count("seed", defaults["seed"], least=0)
        defaults["seed"] = int(defaults["seed"])
        super().__init__(params, defaults)
        self._run()  # torch's checkpoint helpers take a step of their own if the state is empty

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in self._PER_GROUP:
            require_number(name, param_group.get(name, self.defaults[name]))
        for name in self.defaults.keys() - self._PER_GROUP:
            if param_group.get(name, self.defaults[name]) != self.defaults[name]:
                raise ValueError(f"{name} applies to the whole optimizer; a group cannot set it.")
        super().add_param_group(param_group)
        for param in self.param_groups[-1]["params"]:
            if param.requires_grad and not param.is_floating_point():
                self.param_groups.pop()
                raise ValueError(f"Parameters must be real floating-point, not {param.dtype}.")

    @abstractmethod
    def _find_step(self, context: Context) -> Outcome:
        """Work out a step without changing the parameters or `context.memory`."""

    @torch.compiler.disable
    def step(self, closure: Closure | None = None) -> Tensor:
        """Take one step, and return the loss before it.

        `closure` takes no arguments and returns the loss. It is called several times, and
        must use the same batch each time. Under `torch.distributed` it may return
        `(loss, count)`, to say how many examples or tokens this rank's loss is the mean of.
        """
        if hasattr(self, "grad_scale"):
            raise NotImplementedError(_LOSS_SCALING)
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__}.step needs a closure that returns the loss, as in "
                "`optimizer.step(lambda: model(**batch).loss)`."
            )
        params, groups = self._trainable()
        if any(param.grad is not None and param.grad.any() for param in params.values()):
            warnings.warn(_GRADIENTS_IGNORED, RuntimeWarning, stacklevel=4)
        with self._context(closure, params, groups) as context:
            loss = self._take_step(context)
        report, replay = self.last_step, context.replay
        assert report is not None
        failures = self._run()["failures"]
        if failures >= FAILURES_BEFORE_WARNING and math.log10(failures).is_integer():
            warnings.warn(
                f"{type(self).__name__} has left the weights unchanged for {failures} steps in a "
                f"row. The last reason: {report.reason}.",
                RuntimeWarning,
                stacklevel=4,
            )
        slow = [DETOURS[report.detour]] if report.detour else []
        self._explain(UserWarning, *replay.remarks, *(slow if report.detour == "backward" else ()))
        self._explain(RuntimeWarning, *replay.notes, *replay.model.notes(), *slow)
        return loss

    def _take_step(self, context: Context) -> Tensor:
        outcome, replay = self._find_step(context), context.replay
        detour = replay.detour or ("backward" if replay.model.calls_backward else None)
        report = self.last_step = replace(
            outcome.report, calls=replay.calls, bytes_sent=replay.ranks.bytes_sent, detour=detour
        )
        if outcome.move is not None:
            outcome.move.commit(context.params)
        replay.finish(buffers=math.isfinite(report.loss))
        failed = report.reason not in ("accepted", "zero learning rate")
        self.state[RUN] = {  # type: ignore[index]
            "version": VERSION,
            "steps": context.step + 1,
            "failures": self._run()["failures"] + 1 if failed else 0,
            "memory": outcome.memory,
        }
        if outcome.finish is not None:
            outcome.finish()
        return outcome.loss

    def _run(self) -> dict[str, Any]:
        new = {"version": VERSION, "steps": 0, "failures": 0, "memory": None}
        return self.state.setdefault(RUN, new)  # type: ignore[call-overload]

    @contextmanager
    def _context(
        self, closure: Closure, params: Params, groups: dict[int, Any]
    ) -> Iterator[Context]:
        """Within it, the caller's inference mode and autocast reach only the closure."""
        steps = self._run()["steps"]
        ranks = Ranks(self._process_group, next(iter(params.values())).device)
        if ranks.size > 1 and not self._agreed:
            seed = ranks.agree(
                [x for x, _ in self._all_params()], self.param_groups[0]["seed"], steps
            )
            for settings in (self.defaults, *self.param_groups):
                settings["seed"] = seed
            self._agreed = True
        self._model = self._model or Model()
        replay, seed = Replay(closure, params, self._model, ranks), self.param_groups[0]["seed"]
        with (
            replay,
            torch.inference_mode(False),
            torch.no_grad(),
            full_precision(replay.device_types),
        ):
            yield Context(replay, params, groups, self._run()["memory"], steps, derive(seed, steps))

    def _explain(self, kind: type[Warning], *notes: str) -> None:
        for note in notes:
            if note not in self._explained:
                self._explained |= {note}
                warnings.warn(note, kind, stacklevel=5)

    def _all_params(self) -> list[tuple[Tensor, dict[str, Any]]]:
        return [(param, group) for group in self.param_groups for param in group["params"]]

    def _trainable(self) -> tuple[dict[int, Tensor], dict[int, dict[str, Any]]]:
        params, groups, seen = {}, {}, set()
        for index, (param, group) in enumerate(self._all_params()):
            _refuse_shards(param)
            if param.requires_grad and param.is_meta:
                raise NotImplementedError(_OFFLOADED)
            if param.requires_grad and is_packed(param):
                self._explain(RuntimeWarning, _PACKED)
            elif param.requires_grad and param.numel() and id(param) not in seen:
                make_ordinary(param)
                params[index], groups[index] = param, group
                seen.add(id(param))
        if not params:
            raise ValueError("No parameter is trainable: all have requires_grad=False.")
        return params, groups

    def _header(self) -> dict[str, Any]:
        shapes = [list(param.shape) for param, _ in self._all_params()]
        name = next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(_PACKAGE))
        return {"version": VERSION, "optimizer": name, "shapes": shapes}

    def state_dict(self) -> dict[str, Any]:
        """Return the state, in containers that default `torch.load` accepts."""
        self._run()
        header = self._header()  # as a hook, so that the user's own see the stored layout
        with self.register_state_dict_post_hook(lambda _, x: packed(x, header), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        keep_numbering(state_dict, self.param_groups)
        with self.register_load_state_dict_pre_hook(lambda _, x: unpacked(x, self._header())):
            super().load_state_dict(state_dict)
        self._agreed = False

    def __getstate__(self) -> dict[str, Any]:
        group = False if self._process_group is False else None  # a group cannot be pickled
        return {**super().__getstate__(), "last_step": self.last_step, "_process_group": group}


def _refuse_shards(param: Tensor) -> None:
    marked = hasattr(param, "_fsdp_flattened") or hasattr(param, "ds_id")
    kind = type(param).__name__
    if marked or kind == "FlatParameter" or (kind == "DTensor" and param.requires_grad):
        raise NotImplementedError(
            "Sharded parameters (FSDP, DeepSpeed ZeRO-3, tensor parallelism) cannot train. "
            "Shard a frozen base with `fully_shard`, and pass its adapters as `ignored_params`."
        )


_PACKAGE = __name__.partition(".")[0] + "."
