"""Gather the private parts of torch that this package calls.

A release may remove one. Importing still works then, and using it raises an error that names it.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor


def _find(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):

        def refuse(*_: Any, **__: Any) -> None:
            raise RuntimeError(
                f"torch {torch.__version__} has no `{path.replace(':', '.')}`, which torch-subucb "
                "relies on. Upgrade torch-subucb, or install an earlier torch."
            ) from None

        return refuse


# A module's `__call__` runs the attribute CALL if that is set, and otherwise `stock_call`.
CALL = "_compiled_call_impl"
stock_call = attrgetter("_call_impl")
buffers_of = attrgetter("_buffers")
base_of = attrgetter("_base")
version_of = attrgetter("_version")

# The first only hides `vmap` and `jvp` from operators. The second hides them from everything.
without_transforms = _find("torch._C:_DisableFuncTorch")
outside_transforms = _find("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")
without_subclasses = _find("torch._C:DisableTorchFunctionSubclass")
wrapper_tensor = _find("torch:Tensor._make_wrapper_subclass")
warn_of_vmap_loops = _find("torch._C._functorch:_set_vmap_fallback_warning_enabled")
tree_flatten = _find("torch.utils._pytree:tree_flatten")
tree_map_only = _find("torch.utils._pytree:tree_map_only")
unflatten = _find("torch._utils:_unflatten_dense_tensors")
flatten = _find("torch._utils:_flatten_dense_tensors")
grouped_mm = _find("torch:_grouped_mm")

_is_forward_mode_on = _find("torch._C:_is_fwd_grad_enabled")
SET_PARAMETRIZED = "_maybe_set"  # in `parametrize`


def foreach(name: str, *lists: Sequence[Tensor], **options: Any) -> list[Tensor]:
    """Apply an operator to lists of tensors, in one launch for each device."""
    operator, results = getattr(torch, f"_foreach_{name}"), dict[int, Tensor]()
    devices = {x.device for x in lists[0]}
    if len(devices) == 1:
        return list(operator(*lists, **options))
    for device in devices:
        places = [n for n, x in enumerate(lists[0]) if x.device == device]
        found = operator(*([own[n] for n in places] for own in lists), **options)
        results.update(zip(places, found, strict=True))
    return [results[n] for n in sorted(results)]


def cpu_has_bfloat16() -> bool:
    """Return whether the CPU multiplies in bfloat16 itself.

    Early releases have no public way to ask.
    """
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return bool(_find("torch.cpu:_is_avx512_bf16_supported")())


def in_autograd_function() -> bool:
    """Return whether the `forward` of a custom `autograd.Function` is running."""
    return not (_is_forward_mode_on() or torch.is_inference_mode_enabled())


def custom_operator(func: Callable[..., Any]) -> str | None:
    """Return the name of `func` if it comes from `torch.ops`, and is not one of torch's own."""
    func = getattr(func, "_opoverload", func)  # behind what `custom_op` returns
    if isinstance(func, _OPERATORS) and not str(func).startswith("aten."):
        return str(func).removesuffix(".default")
    return None


_OPERATORS = (type(torch.ops.aten.add), type(torch.ops.aten.add.Tensor))
