"""What a survey showed of the closure, for as long as that holds."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from .._directions.batch import Params
from .._directions.whitening import InputStatistics
from .._oracle.passes.records import Observations
from .._oracle.structure import Output, Structure
from .._structure.survey import Survey

DEEP = 6  # linear layers that make a closure which reads tokens a language model
WIDE = 4096  # outputs
LOOK_AGAIN = 64  # steps between checks of the prefix, and of parameters with no part in the loss
DIRECTIONS_SHARE, DIRECTIONS_LEAST = (
    0.1,
    2**25,
)  # of the weights' memory, and bytes, for further directions


@dataclass
class Plan:
    """Parameters are named by index."""

    trainable: list[int]
    used: list[int]
    idle: list[int]  # read by the closure, but with no part in the loss
    inputs: dict[int, InputStatistics]
    language_model: bool
    weight_bytes: int  # of the linear layers, frozen ones included
    head: list[int] = field(default_factory=list)  # weights that see one row an example
    late: list[int] = field(default_factory=list)  # the other weights of the late blocks
    structure: Structure = field(default_factory=Structure)
    layer_bytes: int = 0  # what one more direction adds to a pass through the layers
    output_bytes: int = 0  # and on from there to the loss
    logit_bytes: int = (
        0  # inference holds the logits too, so until then directions may take as much
    )
    weights: int = 0  # of the linear layers, counted one by one
    lift_no_grad: bool = False
    vmap: bool = True
    outdated: bool = False  # a step met something that the survey did not

    def holds(self, params: Params, step: int) -> bool:
        # A parameter that had no part in the loss may have one on other batches.
        look_again = bool(self.idle) and (step.bit_count() == 1 or step % LOOK_AGAIN == 0)
        return self.trainable == list(params) and not (self.outdated or look_again)

    @property
    def wide_outputs(self) -> list[Output]:
        """The output layers whose results dwarf a hidden layer's, as logits do."""
        outputs = self.structure.outputs
        return [output for output in outputs if not output.joins and max(output.shape) > WIDE]

    def chunk(self, *, to_loss: bool) -> int | None:
        """How many directions fit in a pass."""
        if not self.vmap:
            return 1
        direction = max(self.layer_bytes, self.output_bytes * to_loss)
        free_bytes = max(
            DIRECTIONS_SHARE * self.weight_bytes, DIRECTIONS_LEAST, self.logit_bytes * (not to_loss)
        )
        return 1 + int(free_bytes) // direction if direction else None

    def learn(self, seen: Observations) -> None:
        self.vmap &= not seen.vmap_failed
        self.outdated |= not seen.touched <= {*self.used, *self.idle}
        self.logit_bytes = seen.logit_bytes
        self.structure.differenced = sorted({*self.structure.differenced, *seen.differenced})
        if seen.activations:
            self._measure_directions(seen.activations)
        for index, sums in seen.input_sums.items():
            if index in self.inputs:
                self.inputs[index] = self.inputs[index].updated(sums)

    def _measure_directions(self, activations: Counter[int]) -> None:
        """A size that recurs belongs to a layer, which holds a few such tensors at a time.

        Those that occur once, the logits above all, are alive together at the end. Batches vary
        in length, so the estimates rise at once and fall slowly.
        """
        recurring = max((size for size, count in activations.items() if count > 1), default=0)
        single = sum(size for size, count in activations.items() if count == 1)
        self.layer_bytes = max(4 * recurring, int(0.9 * self.layer_bytes))
        self.output_bytes = max(single, int(0.9 * self.output_bytes))

    def place(self, params: Params) -> None:
        self.inputs = {i: kept.like(params[i]) for i, kept in self.inputs.items() if i in params}


def make_plan(survey: Survey, params: Params, old: Plan | None) -> Plan:
    """Plan from a survey. Whatever still holds of the `old` plan is kept."""
    used = sorted({*survey.used, *(old.used if old else ())} & params.keys())
    inputs = {index: InputStatistics.from_sums(sums) for index, sums in survey.input_sums.items()}
    plan = Plan(
        list(params),
        used,
        sorted(survey.read.difference(used)),
        inputs | (old.inputs if old else {}),
        language_model=survey.reads_tokens and survey.layers >= DEEP,
        weight_bytes=survey.weight_bytes,
        structure=survey.structure,
        weights=survey.weights,
        lift_no_grad=survey.lift_no_grad,
    )
    if old is not None:
        plan.structure.differenced = old.structure.differenced
    plan._measure_directions(survey.activations)
    if plan.language_model:
        plan.head = [i for i in survey.used if i in survey.pooled]
        others = [i for i in survey.late if i not in plan.head and params[i].ndim > 1]
        # A narrow layer, like LoRA's A, reaches the loss only through what its partner has learnt.
        wide = [i for i in others if i in inputs and 16 * len(params[i]) > params[i].shape[1]]
        plan.late = wide or others
    return plan
