"""Code that torch cannot differentiate: a kernel if it is affine, and otherwise a difference."""

from __future__ import annotations

import re
from collections.abc import Callable
from operator import gt
from typing import Any, TypeVar

from torch import nn
from torch.autograd import Function

from ..._packed import as_linear
from ..._private import is_custom_operator, outside_transforms
from ..classifier import Judge, is_kernel
from ..duals import Args, Kwargs, in_own_vmap, is_packed, join, plus, split, tensors_in
from ..findings import CallTraits
from ..kernels.affine import Kernel
from ..kernels.examine import examine
from ..kernels.opaque import Opaque, unpacked
from ..linear import Linear
from ..passes.base import Pass, Stage
from .table import RULES, TANGENT_RULES, Rule, operator_name

_F = TypeVar("_F", bound=Callable[..., Any])
_NO_RULE = re.compile(r"forward(?:-mode)? (?:AD|derivative)")


def register_rule(target: Any) -> Callable[[_F], _F]:
    """Say how tangents pass through an operator, a class of module or an autograd function.

    The rule is `rule(output, primals, tangents, **kwargs)`, and returns the tangent of `output`, or
    one for each floating-point tensor in it. `primals` are the call's positional arguments, with a
    module itself first. `tangents` has None for each that is constant. The rule runs under `vmap`.

    Example:
        >>> import torch
        >>> from torch_subucb import directional_derivatives
        >>> class Sign(torch.nn.Module):
        ...     def forward(self, x):
        ...         return x.sign()
        >>> @register_rule(Sign)
        ... def straight_through(output, primals, tangents):
        ...     return tangents[1]
        >>> x = torch.tensor([-2.0, 3.0], requires_grad=True)
        >>> directional_derivatives(lambda: Sign()(x).sum(), [x], torch.eye(2))[1]
        tensor([1., 1.])
    """
    is_class = isinstance(target, type) and issubclass(target, nn.Module | Function)
    if not is_class and (isinstance(target, type | nn.Module) or not callable(target)):
        raise TypeError(f"A rule is for an operator, or a class of module or function: {target!r}.")

    def register(rule: _F) -> _F:
        def apply(run: Pass, func: Any, /, *args: Any, **kwargs: Any) -> Any:
            call = Opaque.of(_name(func), func, *run.swap((args, kwargs)))
            return run.opaque(call, CallTraits(rule=rule, backward=backward))

        operator = getattr(target, "_opoverload", target)  # behind what `custom_op` returns
        backward = None if is_custom_operator(operator) else True
        if is_class:
            TANGENT_RULES[target] = rule
        else:
            RULES[operator if backward else operator_name(operator)] = Rule(apply, Stage.ALWAYS)
        return rule

    return register


def _name(func: Any) -> str:
    return operator_name(func) if is_custom_operator(func) else getattr(func, "__name__", str(func))


def traits_of(
    run: Pass, call: Opaque, callee: Any, judge: Judge = examine, *, again: bool = True
) -> CallTraits:
    """What is known of `call`. A pass that follows tangents has a survey find out what is not.

    It does so `again` if operands move that did not before.
    """
    known = run.findings.calls.get(key := call.key(callee))
    if run.follows and call.slots:
        moving, earlier = call.moving, known.moving if known else [False] * len(call.slots)
        wanted = known is None or (again and any(map(gt, moving, earlier)))
        if wanted and call.is_telling():
            known = run.classifier().classify(key, call, list(map(max, moving, earlier)), judge)
    return known or CallTraits()


def run_opaque(run: Pass, call: Opaque, traits: CallTraits) -> Any:
    """The result of a call whose operands are stand-ins."""
    if (affine := traits.affine) is None or not is_kernel(call, traits) or call.is_empty:
        return run.opaque(call, traits)
    result = call.evaluate()
    with outside_transforms():
        run.needed |= is_packed(result)  # a trial must unpack it too
        kernel = Kernel(call, affine, unpacked(result), traits)
    x, bias = (
        call.operands[affine.input],
        None if affine.bias is None else call.operands[affine.bias],
    )
    del result
    if affine.mixes:
        return run.linear(Linear(x, kernel, bias))
    dx, dbias = split(x)[1], split(bias)[1]
    return join(kernel(x, bias), plus(None if dx is None else kernel.tangent(dx), dbias))


def evaluate(run: Pass, func: Any, args: Args, kwargs: Kwargs) -> Any:
    """Leave an operator to torch's own rules, if it has any."""
    if not (run.packed or is_custom_operator(func)):
        try:
            return func(*args, **kwargs)
        except RuntimeError as error:
            if run.stage < Stage.TANGENTS or not _NO_RULE.search(str(error)):
                raise
    return call_opaque_operator(run, func, args, kwargs)


def call_opaque_operator(run: Pass, func: Any, args: Args, kwargs: Kwargs) -> Any:
    """A custom operator, one with no forward rule, or any on a quantised tensor subclass."""
    if in_own_vmap((args, kwargs)):
        return func(*args, **kwargs)
    call, packed = Opaque.of(_name(func), func, args, kwargs), run.packed
    traits = traits_of(run, call, func)
    if traits.traceable and is_custom_operator(func) and not packed:
        return func(*args, **kwargs)
    result = run_opaque(run, call, traits)
    # A product with a `Packed` weight is a whole kernel, so its module needs no examination.
    if call.slots and not as_linear(func, args, kwargs):
        # One that writes to its arguments, or gives integers, is part of a kernel.
        whole = any(x.is_floating_point() for x in tensors_in([result]))
        run.note_drop("calls" if whole else "exports", None if whole else args)
    return result
