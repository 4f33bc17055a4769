"""One call of a closure. The rules hand it each layer, and a subclass says what comes of that."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._directions.batch import Params
from ..._private import current_mode, without_current_mode
from ..classifier import Classifier
from ..duals import Args, Kwargs
from ..errors import Resurvey
from ..findings import CallTraits, Findings
from ..kernels.opaque import Opaque
from ..linear import Linear
from ..replay.constants import Constants
from ..replay.prefix import Prefix
from ..replay.snapshot import Snapshot
from .stand_ins import StandIns


class Stage(IntEnum):
    """When a rule applies. The first kind get the closure's own arguments, the others stand-ins."""

    ALWAYS = 0
    DIFFERENTIATING = 1  # in a pass that measures slopes
    TANGENTS = 2  # from the first tangent of such a pass on, or from its output layer


@dataclass(frozen=True)
class Scene:
    """What a pass is given."""

    params: Params
    findings: Findings
    classifier: Classifier | None  # if the pass is a survey
    snapshot: Snapshot
    prefix: Prefix | None
    constants: Constants | None  # of the step's latest pass that measured slopes
    lift_no_grad: bool
    needs_mode: bool  # whether that pass needed every operator to be seen


class BlockCall(NamedTuple):
    module: nn.Module
    name: str
    args: Args
    kwargs: Kwargs
    watched: Callable[[], Any]  # runs it as any other module is run
    plain: Callable[..., Any]  # the module's usual call


class Pass(StandIns):
    """By default it only evaluates the loss."""

    stage = Stage.ALWAYS  # the rules that apply
    follows = False  # whether it follows how the loss depends on the parameters
    graphs = False  # whether autograd's graph shows that, everywhere
    swaps = True  # whether parameters need stand-ins

    def __init__(self, scene: Scene) -> None:
        constants, lift = None, self.swaps and (scene.lift_no_grad or not self.follows)
        if self.follows and not self.graphs:
            constants = Constants()
        elif self.swaps and not self.follows and scene.constants is not None:
            constants, lift = scene.constants.rewound(), scene.lift_no_grad
        super().__init__(scene.params if self.swaps else {}, constants, lift_no_grad=lift)
        self.scene, self.findings = scene, scene.findings
        self.mode: AbstractContextManager[Any] = nullcontext()  # while the closure runs
        self.away = False  # whether the code that is running is not the closure's
        self.trainable = {id(param) for param in scene.params.values()}
        self._asked = False  # for a survey
        self.depth = self.outside = 0  # of running blocks, and operators that ran outside all
        self.backward_losses: list[Tensor] = []  # what the closure called `backward` on
        self.counts: list[float] | None = None  # of the targets that losses average over, if wanted
        # Entered for each operator, so that it goes before the hooks of a closure's checkpointing.
        self.saving: AbstractContextManager[Any] = nullcontext()

    @property
    def is_void(self) -> bool:
        """Whether it learnt something that it needed earlier, so that it must be repeated."""
        return self._asked or bool(self.scene.classifier and self.scene.classifier.examined)

    def resurvey(self) -> NoReturn:
        """End this pass, to have it repeated as a survey."""
        self._asked = True
        raise Resurvey

    def classifier(self) -> Classifier:
        """For code that the findings do not cover."""
        return self.scene.classifier or self.resurvey()

    @contextmanager
    def inference_as_no_grad(self) -> Iterator[None]:
        """Inference mode switches forward-mode differentiation off, and nothing says so."""
        self.no_grad += 1
        try:
            with torch.inference_mode(False):
                yield
        finally:
            self.no_grad -= 1

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For code that is not the closure's. Other modes and tensor subclasses still see it."""
        earlier, self.away = self.away, True
        try:
            with without_current_mode() if current_mode() is self.mode else nullcontext():
                yield
        finally:
            self.away = earlier

    @contextmanager
    def resumed(self) -> Iterator[None]:
        """For a rule that runs code as though it were the closure's."""
        self.away = False
        try:
            with self.mode:
                yield
        finally:
            self.away, self.moving = True, False

    def linear(self, layer: Linear) -> Tensor:
        return layer(*self.swap((layer.x, layer.weight, layer.bias)))

    def fused_linear(self, layer: Linear, call: Opaque) -> Any:
        """The result of a function that may hold the output layer, or NotImplemented.

        The operands of `call` are the closure's own.
        """
        return NotImplemented

    def embedding(self, ids: Tensor, weight: Tensor, padding: int | None) -> Tensor:
        return F.embedding(self.swap(ids), self.swap(weight), padding)

    def attention(self, call: Kwargs) -> None:
        """`call` holds the arguments of `scaled_dot_product_attention`."""

    def other_layer(self, args: Args) -> Args:
        """The inputs of a hidden layer that is not linear."""
        return args

    def opaque(self, call: Opaque, traits: CallTraits) -> Any:
        """The result of code that is not a linear layer, and that torch cannot differentiate."""
        return call.constant() if not self.moving else call.with_floats(lambda x: x)

    def after(self, func: Callable[..., Any], args: Args, kwargs: Kwargs, result: Any) -> Any:
        """What the closure gets for any operator's result."""
        return result

    def enter(self, module: nn.Module) -> None:
        """A module is called from outside any frame. Only a pass that `follows` keeps frames."""

    def block(self, call: BlockCall) -> Any:
        """What the closure gets from a block."""
        return call.watched()

    def from_prefix(self, call: BlockCall, moved: bool | None = None) -> Any:
        """A block's result, or NotImplemented if it is not in the frozen prefix."""
        if (prefix := self.scene.prefix) is None:
            return NotImplemented
        with self.paused():
            return prefix.call(call.name, call.plain, call.args, call.kwargs, moved)

    def leave(self, result: Any) -> Any:
        """What the closure gets for the result of the module of the last frame."""
        return result
