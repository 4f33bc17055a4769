"""The one mode that a closure runs under. It looks each operator up in the table of rules.

It hands each operator a stand-in for a parameter, found by identity. Every tensor that requires
grad is detached on its way in, so autograd records nothing. That also makes it a tripwire: a graph
can only grow from a use that the mode never saw, where a stand-in would have had no effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from .._directions.batch import Params
from .._private import (
    current_mode,
    is_custom_operator,
    outside_transforms,
    tree_map_only,
    without_current_mode,
)
from .duals import SCALARS, Args, Kwargs, graph_leaves, is_packed, ordinary, tensors_in
from .errors import HiddenUseError, StopPass
from .findings import Findings
from .linear import FROM_WEIGHTS, is_other_layer
from .names import Frame
from .operators import LOSSES, METADATA, writes_first_operand
from .replay.constants import MARK, Constants, is_marked, mark
from .replay.module_state import ModuleState
from .replay.prefix import LEFT, RESULT, Prefix
from .replay.weighing import count_targets
from .rules import RULES, Stage, call_opaque_operator, lacks_forward_rule, operator_name

if TYPE_CHECKING:
    from .passes.handler import Handler


class Mode(TorchFunctionMode):
    """For one call of a closure, whose purpose is the `handler`'s.

    Given `constants`, whatever is detached is held constant, and so is whatever runs under
    `no_grad`, unless `lift_no_grad`.
    """

    def __init__(
        self,
        handler: Handler,
        params: Params,
        findings: Findings,
        state: ModuleState,
        constants: Constants | None,
        prefix: Prefix | None,
        *,
        lift_no_grad: bool,
    ) -> None:
        super().__init__()
        self.handler, self.params = handler, params if handler.swaps else {}
        self.trainable = {id(param) for param in params.values()}
        self.device_types = {param.device.type for param in params.values()}
        self.constants, self.prefix, self.lift_no_grad = constants, prefix, lift_no_grad
        self.findings, self.state, self.stage = findings, state, handler.stage
        self.frames = [Frame(None)]
        self.no_grad = 0  # the depth of the closure's own
        self.away = False  # whether the code that is running is not the closure's
        self.moving = False  # whether an operand of this operator depends on the parameters
        self.packed = False  # whether one is a quantised tensor subclass
        self.stale = False  # whether this pass has learnt something that it needed earlier
        self.examined, self.may_examine = False, True  # whether a module is, or may be, the cause
        self.needed = False  # whether trials, too, need every operator to be seen
        self.touched: dict[int, None] = {}  # parameters, in order of first use
        self.read_under: set[bool] = set()  # the closure's grad modes as it read them
        self.backward_losses: list[Tensor] = []  # what the closure called `backward` on
        self.counts: list[float] | None = None  # of the targets that losses average over, if wanted
        self.detached: dict[int, tuple[Tensor, Tensor]] = {}  # in place, with their stand-ins
        self.weight_shapes: set[torch.Size] = set()
        # Entered for each operator, so that it goes before the hooks of a closure's checkpointing.
        self.saving: AbstractContextManager[Any] = nullcontext()
        self._positions = {id(param): index for index, param in self.params.items()}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Args = (), kwargs: Kwargs | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.away:
            return func(*args, **kwargs)
        if func in METADATA:
            if self.prefix and LEFT in args[0].__dict__:
                self.prefix.read(args[0])
            return func(*args, **kwargs)
        if self.state.unlent and writes_first_operand(func) and self.state.needs_copy(args[0]):
            self.stale = True
            raise StopPass
        if self.prefix and self.prefix.watched:
            return self.prefix.watch(self, func, args, kwargs)
        if self.params and torch.is_inference_mode_enabled():
            with self.inference_as_no_grad():
                return self.__torch_function__(func, types, args, kwargs)
        self.away, self.moving, self.packed = True, False, False
        try:
            with self.saving:
                return self._dispatch(func, args, kwargs)
        finally:
            self.away = False

    def _dispatch(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        if self.no_grad and self.stopped:
            kept = int(writes_first_operand(func))
            rest, kwargs = tree_map_only(Tensor, self.constant, (args[kept:], kwargs))
            args = (*args[:kept], *rest)
        if self.counts is not None and func in LOSSES:
            self.counts += count_targets(func, args, kwargs)
        rule, result, own = RULES.get(func), NotImplemented, args
        if rule is None and is_custom_operator(func):
            rule = RULES.get(operator_name(func))
        if rule is not None and rule.stage is Stage.ALWAYS:
            result = rule.apply(self, func, *args, **kwargs)
        if result is NotImplemented:
            if self.stage is Stage.TANGENTS and is_other_layer(func, args):
                args = self.handler.other_layer(self, args)
            swapped = self.params and (self._needs_swap(args) or self._needs_swap(kwargs.values()))
            options = kwargs
            if swapped:
                args, kwargs = self.swap(args), self.swap(kwargs)
            if rule is not None and Stage.ALWAYS < rule.stage <= self.stage and not self.packed:
                result = rule.apply(self, func, *args, **kwargs)
            if result is NotImplemented:
                result = self.evaluate(func, args, kwargs)
            if swapped and _is_from_weights(own, options) and type(result) is Tensor:
                result.__dict__.setdefault(FROM_WEIGHTS, None)
        moving = self.moving
        result = self.handler.after(self, func, own, kwargs, result)
        if moving:
            mark(own[0] if func is Tensor.__setitem__ else result)
        return result

    def evaluate(self, func: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
        """Leave an operator to torch's own rules, if it has any."""
        if not (self.packed or is_custom_operator(func)):
            try:
                return func(*args, **kwargs)
            except RuntimeError as error:
                if self.stage < Stage.TANGENTS or not lacks_forward_rule(error):
                    raise
        return call_opaque_operator(self, func, args, kwargs)

    def position(self, value: Any) -> int | None:
        """The index of `value` if it is one of the parameters, which then counts as used."""
        index = self._positions.get(id(value))
        if index is not None:
            self.touched[index], self.moving = None, True
            self.read_under.add(not self.no_grad)
        return index

    def is_parameter(self, value: Any) -> bool:
        return id(value) in self._positions

    def _needs_swap(self, values: Iterable[Any]) -> bool:
        """Most operands need none, and a GPU waits for Python, so this is the short way."""
        for value in values:
            if (kind := type(value)) in SCALARS:
                continue
            if kind is tuple or kind is list:
                if self._needs_swap(value):
                    return True
            elif kind is not Tensor or value.requires_grad or value.is_inference():
                return True
            elif tags := value.__dict__:
                if len(tags) > 1 or MARK not in tags or self.detached:
                    return True
                self.moving = True
        return False

    def swap(self, value: Any) -> Any:
        """The value as an operator should get it."""
        kind = type(value)
        if kind in SCALARS:
            return value
        if kind is tuple or kind is list:
            return kind([self.swap(item) for item in value])
        if kind is dict:
            return value and {key: self.swap(item) for key, item in value.items()}
        if not isinstance(value, Tensor):
            return value
        if (index := self.position(value)) is not None:
            mark(value := self.handler.parameter(self, index))
            return value
        if id(value) in self.detached:
            return self.detached[id(value)][1]
        if is_packed(value):
            self.packed = True
            return value
        if tags := value.__dict__:
            self.moving |= MARK in tags
            if self.prefix and (RESULT in tags or LEFT in tags):
                self.prefix.read(value)
        if value.is_inference():
            return ordinary(value)
        return self.handler.attached(self, value) if value.requires_grad else value

    def leaves(self, tensor: Tensor) -> set[int]:
        """The ids of the tensors that its graph leads back to, if no parameter is among them."""
        leaves = graph_leaves((bare := debug_unwrap(tensor)).grad_fn) | {id(bare)}
        for leaf in leaves & self._positions.keys():
            raise HiddenUseError.of(tuple(self.params[self._positions[leaf]].shape))
        return leaves

    @property
    def stopped(self) -> bool:
        """Whether this operator's result is a constant to backprop."""
        return self.no_grad > 0 and not self.lift_no_grad and bool(self.params)

    def constant(self, value: Tensor) -> Tensor:
        """`value`, which the closure cuts off from the gradient, as the first pass had it."""
        if (index := self._positions.get(id(value))) is not None:
            self.lose("detaches", value)
            self.read_under.add(not self.no_grad)
            self.needed = True
            return self.handler.unmoved(self, index)
        if not is_marked(value):
            return value
        self.lose("detaches", value)
        if self.prefix:
            self.prefix.read(value)
        if self.constants is None:
            return value.detach()
        if value.ndim == 2 and value.stride(0) == 1 and value.shape in self.weight_shapes:
            # DoRA detaches each merged weight, and then its norms. Only those need to be kept.
            mark(value := value.detach())
            return value
        self.needed = True
        return self.constants.hold(value.detach())

    def lose(self, how: str, value: Any = None) -> None:
        """Note that the running module does something that a tangent does not survive."""
        self.frames[-1].losses.add(how)
        self.handler.blocked(self, how, value)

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
            if current_mode() is self:
                with without_current_mode():
                    yield
            else:
                yield
        finally:
            self.away = earlier

    @contextmanager
    def aside(self, *, watching: bool = False) -> Iterator[None]:
        """Let plain inference run."""
        with ExitStack() as stack:
            stack.enter_context(self.paused())
            stack.enter_context(outside_transforms())
            stack.enter_context(torch.no_grad())
            if watching:
                self.away = False
                stack.enter_context(self)
            yield


def _is_from_weights(args: Args, kwargs: Kwargs) -> bool:
    return all(
        isinstance(x, nn.Parameter) or FROM_WEIGHTS in vars(x) for x in tensors_in((args, kwargs))
    )
