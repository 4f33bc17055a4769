"""Find out by its values what an opaque call is, once for all calls like it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..._private import outside_transforms
from ..duals import has_graph, plain, tensors_in
from ..errors import ForwardModeError
from ..findings import CallTraits
from ..replay.generators import TorchState
from .affine import EXACT, Affine, find_affine, relative_error
from .differences import difference, narrowest_width, values_at
from .opaque import Opaque, floats_in, usual_size

_WIDTHS = (0.01, 0.03, 0.1, 0.3, 1.0)  # relative to the operands; the wider are for rounded values
_AGREE = 0.15  # the relative error within which a difference confirms a derivative


def examine(
    call: Opaque,
    moving: Sequence[bool],
    *,
    only_affine: bool = False,
    may_trace: bool = False,
    trace: Callable[..., Any] | None = None,
) -> CallTraits:
    """`moving` says which operands need tangents.

    Unless it `may_trace`, an exact kernel is taken for one without further tests. An autograd
    function gives `trace`, which runs the operators of its `forward`.
    """
    call = replace(call, function=_retried(call.function))
    with _aside(call) as generators:
        affine = find_affine(call, call.run([plain(x).clone() for x in call.operands]), moving)
        rounding = 8 * max(torch.finfo(x.dtype).eps for x in call.operands)
        exact, probed = affine is not None and affine.error <= max(EXACT, rounding), moving
        if affine is not None and affine.covers(moving):
            if exact and affine.mixes and not may_trace:
                return CallTraits(affine, moving=moving)
            call = _on_few_rows(call, affine)
            probed = [n == affine.input for n in range(len(moving))]
        elif only_affine or not any(moving):
            return CallTraits(affine, moving=[False] * len(moving))

        stream = torch.Generator().manual_seed(0)
        tangents = [
            _gaussian(plain(x), stream) if moves else None
            for x, moves in zip(call.operands, probed, strict=True)
        ]
        generators.restore()
        width, numeric = _settled_difference(call, tangents)
        if not exact and width == narrowest_width(call):
            affine = None  # it is smooth, so its error is no rounding
        traced = _traced(call, tangents, trace)
        if width is None and (traced is None or not traced.any()) and _holds_experts(call, moving):
            raise ForwardModeError.of_experts(call.kind)
        generators.restore()
        backward = _backward(call, tangents)
        traceable, true = False, True
        if traced is not None and numeric is not None:
            traceable = relative_error(traced, numeric) <= _AGREE
        if call.module is not None:  # its `no_grad` stops our tangents, though not torch's
            traceable &= backward is not None and _agrees(backward, traced, _AGREE)
        elif trace is not None and backward is not None:  # it says what the derivative should be
            agrees = _agrees(backward, traced, max(1e-3, rounding))
            true = agrees or (not traceable and _agrees(backward, numeric, _AGREE))
            traceable = agrees
    return CallTraits(
        affine, width, traceable=traceable, backward=true if backward else None, moving=moving
    )


def _holds_experts(call: Opaque, moving: Sequence[bool]) -> bool:
    """Whether two of its frozen tensors are stacks of as many matrices, and not of examples."""
    tokens = {x.shape[:2] for x in compress(call.operands, moving)}
    held = [*call.module.state_dict().values(), *vars(call.module).values()] if call.module else []
    tensors = tensors_in([call.leaves, held])
    stacks = (x for x in tensors if x.ndim > 2 and x.shape[:2] not in tokens)
    return any(size > 1 and count > 1 for size, count in Counter(map(len, stacks)).items())


def _retried(function: Callable[..., Any]) -> Callable[..., Any]:
    """An error tells of the kernel only if it comes again."""

    def twice(*args: Any, **kwargs: Any) -> Any:
        with suppress(Exception):
            return function(*args, **kwargs)
        return function(*args, **kwargs)

    return twice


def runs_backward(call: Opaque) -> bool:
    """Whether the call's own `backward` runs without an error."""
    tangents = [torch.ones_like(plain(x)) if has_graph(x) else None for x in call.operands]
    with _aside(call):
        return _backward(call, tangents) is not None


@contextmanager
def _aside(call: Opaque) -> Iterator[TorchState]:
    """For calls that the closure must not notice. It gives the generators as they were."""
    generators = call.generators()
    # A survey has autograd save nothing, and a test of `backward` needs it to.
    with outside_transforms(), torch.no_grad(), saved_tensors_hooks(Tensor.detach, lambda x: x):
        try:
            yield generators
        finally:
            generators.restore()


def _on_few_rows(call: Opaque, affine: Affine) -> Opaque:
    if not affine.any_rows or (x := plain(call.operands[affine.input])).ndim < 2:
        return call
    leaves = list(call.leaves)
    leaves[call.slots[affine.input]] = x.flatten(0, -2)[:32][(None,) * (x.ndim - 2)]
    return replace(call, leaves=leaves)


def _agrees(backward: Callable[[Tensor], float], tangent: Tensor | None, tolerance: float) -> bool:
    """Whether (Jᵀw)·v = w·`tangent`, for w = `tangent`, or for any w if that is zero."""
    if tangent is None or not tangent.any():
        return tangent is not None and backward(torch.ones_like(tangent)) == 0
    return abs(backward(tangent) / tangent.square().sum().item() - 1) <= tolerance


def _gaussian(like: Tensor, stream: torch.Generator) -> Tensor:
    noise = torch.randn(like.shape, generator=stream, device="cpu")
    return noise.to(like) * usual_size(like).to(like)


def _joined(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, device="cpu"), *(x.flatten().cpu() for x in parts)]).double()


def _settled_difference(
    call: Opaque, tangents: Sequence[Tensor | None]
) -> tuple[float | None, Tensor | None]:
    """The narrowest width whose difference the next confirms, and that difference."""
    least = narrowest_width(call)
    widths = [max(least, _WIDTHS[0]), *(width for width in _WIDTHS[1:] if width > 1.4 * least)]
    centre = values_at(call, [plain(x).clone() for x in call.operands])
    found = ((width, _joined(difference(call, centre, tangents, width))) for width in widths)
    for (width, narrow), (_, wide) in pairwise(found):
        # Medians, because a kink or a norm of zeros makes a few entries disagree at any width.
        errors, sizes = (x[wide != 0].abs() for x in (narrow - wide, wide))
        if len(sizes) and errors.median() <= _AGREE * sizes.median():
            return least if width == widths[0] else width, narrow
    return None, None


def _traced(call: Opaque, tangents: Sequence[Tensor | None], trace: Any) -> Tensor | None:
    """The tangent by torch's own rules, if they give one."""
    with ExitStack() as stack, sdpa_kernel(SDPBackend.MATH), suppress(Exception):
        with suppress(RuntimeError):  # a level is open already
            stack.enter_context(forward_ad.dual_level())
        duals = [
            plain(x).clone() if t is None else forward_ad.make_dual(plain(x).clone(), t.clone())
            for x, t in zip(call.operands, tangents, strict=True)
        ]
        pairs = [forward_ad.unpack_dual(x) for x in floats_in(call.run(duals, trace))]
        return _joined(torch.zeros_like(x) if t is None else t for x, t in pairs)
    return None


def _backward(call: Opaque, tangents: Sequence[Tensor | None]) -> Callable[[Tensor], float] | None:
    """The function w ↦ (Jᵀw)·tangents, by the call's own `backward`, if it has one."""
    pairs = zip(call.operands, tangents, strict=True)
    leaves = [plain(x).detach().requires_grad_(t is not None) for x, t in pairs]
    moving, generators = [x for x in leaves if x.requires_grad], call.generators()

    @torch.enable_grad()
    def along(weights: Tensor | None = None) -> float:
        """With a graph of its own, since a backward may overwrite what was saved for it."""
        generators.restore()
        results = _joined(floats_in(call.run([x.clone() for x in leaves])))
        total = results.sum() if weights is None else results @ weights
        found = torch.autograd.grad(total, moving, materialize_grads=True)
        return (_joined(found) @ _joined(t for t in tangents if t is not None)).item()

    with suppress(Exception):
        along()
        return along
    return None
