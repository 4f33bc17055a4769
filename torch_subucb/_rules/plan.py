"""Find what the rules with directions in the parameters need to know of the closure."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor, nn

from .._directions.batch import Params
from .._directions.streams import working_dtype
from .._directions.whitening import InputStatistics, input_sums
from .._hooks.hooks import Hooks, first_tensor
from .._hooks.replay import Replay
from .._hooks.rows import Batch
from .._tensors import full_precision

DEEP = 6  # linear layers that make a closure which reads tokens a language model
LOOK_AGAIN = 64  # steps between two looks, at most
_SHARE, _LEAST = 0.1, 2**25  # of the weights' memory, and bytes, that further directions may take


@dataclass
class Plan:
    """Parameters are named by index."""

    trainable: list[int]
    used: list[int]
    idle: list[int] = field(default_factory=list)  # read, but with no part in the loss
    inputs: dict[int, InputStatistics] = field(default_factory=dict)  # by a linear layer's weight
    language_model: bool = False
    head: list[int] = field(default_factory=list)  # weights that see one row an example
    late: list[int] = field(default_factory=list)  # the other weights of the late blocks
    chunk: int | None = None  # directions that fit in a pass
    outdated: bool = False  # whether a step met something that the look did not

    def holds(self, params: Params, step: int) -> bool:
        """Training moves the layers' inputs, and another batch may read other parameters."""
        may_change = bool(self.inputs) or len(self.used) < len(params)
        is_due = may_change and (step.bit_count() == 1 or step % LOOK_AGAIN == 0)
        return self.trainable == list(params) and not (self.outdated or is_due)

    def place(self, params: Params) -> None:
        self.inputs = {i: kept.like(params[i]) for i, kept in self.inputs.items() if i in params}


def make_plan(replay: Replay, used: list[int] | None, old: Plan | None) -> tuple[Plan, Tensor]:
    """Return a plan and the loss. Unless it is known which are `used`, all that are read count."""
    model, params = replay.model, replay.params
    indices = {id(param): index for index, param in params.items()}
    sums, pooled, sizes = dict[int, Tensor](), set[int](), [0]

    def see(module: nn.Module, batch: Batch, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        x, index = first_tensor(args), indices.get(id(getattr(module, "weight", None)))
        if x is not None:
            sizes.append(x.shape[:-1].numel() * model.linear[module].outputs * x.element_size())
        if x is not None and index is not None and isinstance(module, nn.Linear):
            with full_precision([x.device.type]):
                rows = x.detach().reshape(-1, x.shape[-1]).to(working_dtype(x))
                sums[index] = sums.get(index, 0) + input_sums(rows, batch.real(x))
            if x.shape[1:-1].numel() == 1:
                pooled.add(index)
        return call(*args, **kwargs)

    def install(hooks: Hooks) -> None:
        batch = Batch(hooks, model)
        for module in model.linear:
            hooks.around(module, partial(see, module, batch))

    if not model.is_known:
        replay.look()
    loss = replay.ranks.mean(replay.look(install))
    sums = dict(zip(sorted(sums), replay.ranks.sum([sums[i] for i in sorted(sums)]), strict=True))
    used = sorted({*(used or model.readers or params), *(old.used if old else ())} & params.keys())
    plan = Plan(list(params), used, sorted(model.readers.keys() - set(used)))
    plan.inputs = dict(old.inputs) if old else {}
    for index, own in sums.items():
        if all(reader in model.linear for reader in model.readers.get(index, ())):  # it is not tied
            known = plan.inputs.get(index)
            plan.inputs[index] = known.updated(own) if known else InputStatistics.from_sums(own)
    free_bytes = max(_SHARE * sum(x.nbytes for x in model.linear.values()), _LEAST)
    plan.chunk = 1 + int(free_bytes) // (4 * max(sizes)) if max(sizes) else None
    reads_tokens = any(isinstance(module, nn.Embedding) for module in model.names)
    plan.language_model = reads_tokens and len(model.linear) >= DEEP
    if plan.language_model:
        late = model.early_and_late([params[index] for index in used])[1]
        plan.head = [index for index in used if index in pooled]
        others = [
            i for i in used if id(params[i]) in late and i not in pooled and params[i].ndim > 1
        ]
        # A narrow layer, like LoRA's A, reaches the loss only through what its partner has learnt.
        wide = [i for i in others if i in plan.inputs and 16 * len(params[i]) > params[i].shape[1]]
        plan.late = wide or others
    return plan, loss
