"""Keep the rules that users register, and what becomes of code that has none."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import Function

from .._errors import ForwardModeError
from .._private import custom_operator, tree_flatten, tree_map_only
from .._tensors import tensors_in
from .duals import has_tangent, join, split

_F = TypeVar("_F", bound=Callable[..., Any])
USER_RULES: dict[Any, Callable[..., Any]] = {}
NO_RULE = "`{}` has no forward-mode rule. Give it one with `torch_subucb.register_rule`."


def register_rule(target: Any) -> Callable[[_F], _F]:
    """Say how tangents pass through an operator, a class of module or an autograd function.

    The rule is `rule(output, primals, tangents, **kwargs)`, and returns the tangent of `output`, or
    one for each floating-point tensor in it. `primals` are the call's positional arguments, with a
    module itself first. `tangents` has None for each that is constant. It may run under `vmap`.

    Example:
        >>> import torch
        >>> from torch_subucb import directional_derivatives
        >>> class Sign(torch.nn.Module):
        ...     def forward(self, x):
        ...         return x.sign()
        >>> @register_rule(Sign)
        ... def straight_through(output, primals, tangents):
        ...     return tangents[1]
        >>> x, sign = torch.tensor([-2.0, 3.0], requires_grad=True), Sign()
        >>> directional_derivatives(lambda: sign(x).sum(), [x], torch.eye(2))[1]
        tensor([1., 1.])
    """
    is_class = isinstance(target, type) and issubclass(target, nn.Module | Function)
    if not is_class and (isinstance(target, type | nn.Module) or not callable(target)):
        raise TypeError(f"A rule is for an operator, or a class of module or function: {target!r}.")

    def register(rule: _F) -> _F:
        USER_RULES[custom_operator(target) or target] = rule
        return rule

    return register


def by_rule(rule: Any, result: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Return `result`, which was computed from the primals, with the tangents that `rule` gives."""
    if any(map(has_tangent, tensors_in([kwargs]))):
        raise ForwardModeError("A rule gets only the tangents of positional arguments.")
    primals, tangents = zip(*map(split, args), strict=True)
    if all(tangent is None for tangent in tangents):
        return result
    found = iter(tensors_in([rule(result, primals, tangents, **kwargs)]))
    return tree_map_only(
        Tensor, lambda x: join(x, next(found, None)) if x.is_floating_point() else x, result
    )


def by_difference(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Run one of torch's own operators, and give its result a central difference as a tangent."""
    leaves, tree = tree_flatten((args, kwargs))
    primals, tangents = zip(*map(split, leaves), strict=True)
    pairs = [(x, dx) for x, dx in zip(primals, tangents, strict=True) if dx is not None]
    dtype = torch.float64 if pairs[0][0].device.type in ("cpu", "cuda") else torch.float32
    reach = torch.stack([dx.abs().max() / (x.abs().max() + 1e-3) for x, dx in pairs]).max()
    step = torch.finfo(dtype).eps ** (1 / 3) / reach.to(dtype).clamp_min(1e-30)

    def at(distance: Tensor | None) -> Any:
        moved = list(primals)
        for n, (x, dx) in enumerate(zip(primals, tangents, strict=True)):
            if distance is not None and isinstance(x, Tensor) and x.is_floating_point():
                moved[n] = x.to(dtype) if dx is None else x.to(dtype) + distance * dx
        args, kwargs = tree.unflatten(moved)
        return func(*args, **kwargs)

    sides = zip(tensors_in([at(step)]), tensors_in([at(-step)]), strict=True)
    found = iter([(a - b) / (2 * step) if a.is_floating_point() else None for a, b in sides])
    return tree_map_only(Tensor, lambda x: join(x, next(found)), at(None))
