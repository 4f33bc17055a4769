"""Every private part of torch that this package uses.

A release may remove one. Importing still works then, and using it raises an error that names it.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn


def _missing(path: str) -> RuntimeError:
    return RuntimeError(
        f"torch {torch.__version__} has no `{path}`, which torch-subucb relies on. Upgrade "
        "torch-subucb, or install an earlier torch."
    )


def _find(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):

        def refuse(*_: Any, **__: Any) -> None:
            raise _missing(path.replace(":", ".")) from None

        return refuse


def _attribute(name: str) -> Callable[[Any], Any]:
    def read(owner: Any) -> Any:
        try:
            return getattr(owner, name)
        except AttributeError:
            raise _missing(f"{type(owner).__name__}.{name}") from None

    return read


# The first only hides `vmap` and `jvp` from operators. The second hides them from everything.
without_transforms = _find("torch._C:_DisableFuncTorch")
outside_transforms = _find("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")
without_modes = _find("torch._C:DisableTorchFunction")
without_subclasses = _find("torch._C:DisableTorchFunctionSubclass")
wrapper_tensor = _find("torch:Tensor._make_wrapper_subclass")
set_grad_enabled = _find("torch._C:_set_grad_enabled")  # what `no_grad` calls
current_mode = _find("torch.overrides:_get_current_function_mode")
without_current_mode = _find("torch.overrides:_pop_mode_temporarily")
warn_of_vmap_loops = _find("torch._C._functorch:_set_vmap_fallback_warning_enabled")

# What `forward_ad` calls, after checks and imports that take as long again.
make_dual = _find("torch:_make_dual")
unpack_dual = _find("torch:_unpack_dual")

_foreach_copy = _find("torch:_foreach_copy_")
foreach_lerp = _find("torch:_foreach_lerp")

tree_flatten = _find("torch.utils._pytree:tree_flatten")
tree_map_only = _find("torch.utils._pytree:tree_map_only")

# Operators that public functions call. One that is gone no longer needs a rule.
grouped_mm = _find("torch:_grouped_mm")
weight_norm = _find("torch:_weight_norm")
pack_padded_sequence = _find("torch:_pack_padded_sequence")
pad_packed_sequence = _find("torch:_pad_packed_sequence")

# Each is patched only if it is there.
SET_PARAMETRIZED = "_maybe_set"  # in `parametrize`
IN_PROJECTION = "_in_projection_packed"  # in a copy of the names of `torch.nn.functional`
GROUP_GRADIENTS = "_group_tensors_by_device_and_dtype"  # in `clip_grad`

base_of: Callable[[Tensor], Tensor | None] = _attribute("_base")
version_of: Callable[[Tensor], int] = _attribute("_version")
buffers_of: Callable[[nn.Module], dict[str, Tensor | None]] = _attribute("_buffers")


def hooks_of(module: nn.Module) -> list[dict[int, Any]]:
    """Those that run before its `forward`, and those that run after."""
    return [_attribute(name)(module) for name in ("_forward_pre_hooks", "_forward_hooks")]


def target_of(thread: object) -> Any:
    """The function that a thread of Python's runs, if it was given one."""
    return getattr(thread, "_target", None)


@torch.no_grad()
def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each device."""
    for device in {target.device for target in targets}:
        on_device = [n for n, target in enumerate(targets) if target.device == device]
        _foreach_copy([targets[n] for n in on_device], [sources[n] for n in on_device])


def is_custom_operator(func: object) -> bool:
    """Whether `func` comes from `torch.ops`, and is not one of torch's own."""
    return isinstance(func, _OPERATORS) and not str(func).startswith("aten.")


_OPERATORS = (type(torch.ops.aten.add), type(torch.ops.aten.add.Tensor))
