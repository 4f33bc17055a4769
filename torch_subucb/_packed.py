"""Keep frozen weights packed. To a model each is a float tensor, so no layer is replaced."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual
from torch.func import debug_unwrap

from ._affine import AffineMap
from ._heap import make_room
from ._private import tree_map_only, without_subclasses, wrapper_tensor
from ._tensors import at_a_time

_ROWS = 512  # that are unpacked at a time; a product with fewer is slower
_tensor: Any = Tensor  # its properties have no types
_PRODUCTS = (torch.matmul, torch.mm, Tensor.matmul, Tensor.__matmul__, Tensor.mm)
_TRANSPOSES = (torch.t, Tensor.t, _tensor.T.__get__, _tensor.mT.__get__)
_UNPACKED_WHOLE = "The model uses a quantised weight in `{}`, so it is unpacked whole for each use."


class Matrix(ABC):
    """This is one way to store W, of shape (outputs, inputs).

    It never changes, so copies share it.
    """

    shape: tuple[int, int]
    parts: list[Tensor]  # all that is stored

    @abstractmethod
    def rows(self, index: slice | Tensor, dtype: torch.dtype) -> Tensor:
        """Return `W[index]`, unpacked."""

    @abstractmethod
    def to(self, device: torch.device) -> Matrix: ...

    def like(self, weight: Tensor) -> Matrix:
        """Return another weight, rounded in the same way."""
        return type(self)(weight)  # type: ignore[call-arg]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def product(self, x: Tensor) -> Tensor:
        """Return `x Wᵀ`, for a matrix `x`."""
        result = x.new_empty(len(x), self.shape[0])
        for block in row_blocks(self.shape, x):
            torch.mm(x, self.rows(block, x.dtype).T, out=result[:, block])
        return result

    def transposed(self, g: Tensor) -> Tensor:
        """Return `g W`. The blocks are summed in 32 bits."""
        total = g.new_zeros(len(g), self.shape[1], dtype=torch.promote_types(g.dtype, torch.float))
        for block in row_blocks(self.shape, g):
            total += g[:, block] @ self.rows(block, g.dtype)
        return total.to(g.dtype)

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def row_blocks(shape: Sequence[int], like: Tensor) -> list[slice]:
    height = at_a_time(_ROWS, like)
    return [slice(start, start + height) for start in range(0, shape[0], height)]


class Packed(Tensor):
    """This is a matrix, or a `stacked` one for each expert. If `flipped`, it is their transpose.

    Products and embeddings run on what is stored. Any other operator gets the unpacked values.
    """

    matrices: list[Matrix]
    flipped: bool

    @staticmethod
    def of(
        matrices: list[Matrix], dtype: torch.dtype, *, stacked: bool = False, flipped: bool = False
    ) -> Packed:
        shape = [len(matrices)] * stacked + [*matrices[0].shape[:: -1 if flipped else 1]]
        with torch.inference_mode(False):
            packed = wrapper_tensor(Packed, shape, dtype=dtype, device=matrices[0].parts[0].device)
        packed.matrices, packed.flipped = matrices, flipped
        return packed

    def apply_to(self, x: Tensor) -> Tensor:
        """Return `F.linear(x, self)`, with no graph."""
        (matrix,), rows = self.matrices, x.detach().reshape(-1, x.shape[-1])
        make_room(x.device)
        result = matrix.transposed(rows) if self.flipped else matrix.product(rows)
        return result.view(*x.shape[:-1], result.shape[1]).detach()

    def dequantize(self) -> Tensor:
        whole = [x.rows(slice(None), self.dtype) for x in self.matrices]
        return torch.stack([x.T if self.flipped else x for x in whole]).view(self.shape)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """torch's own way to store a subclass refuses the `map_location` that Lightning passes."""
        is_parameter = isinstance(self, nn.Parameter)
        return _unpickled, (self.matrices, self.dtype, self.ndim > 2, self.flipped, is_parameter)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"Packed({self.matrices[0]}, shape={tuple(self.shape)})"

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with without_subclasses():
            result = _on_stored(func, args, kwargs or {})
            return func(*args, **kwargs or {}) if result is None else result

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name, first, kwargs = func.overloadpacket.__name__, args[0], kwargs or {}
        if name in ("detach", "alias", "clone", "_to_copy"):
            moved = [x.to(kwargs.get("device") or first.device) for x in first.matrices]
            dtype = kwargs.get("dtype") or first.dtype
            return Packed.of(moved, dtype, stacked=first.ndim > 2, flipped=first.flipped)
        if name.endswith("_") and isinstance(first, Packed):
            if name != "copy_":
                raise RuntimeError("A quantised weight cannot change. Merge on the float model.")
            new = args[1]
            if isinstance(new, Packed):
                first.matrices, first.flipped = new.matrices, new.flipped
            else:
                stack = (new.mT if first.flipped else new).reshape(-1, *first.matrices[0].shape)
                first.matrices = list(map(first.matrices[0].like, stack))
            return first
        if any(type(x) is Tensor for x in args):
            warnings.warn(_UNPACKED_WHOLE.format(name), RuntimeWarning, stacklevel=1)
        args, kwargs = tree_map_only(Packed, Packed.dequantize, (args, kwargs))
        return func(*args, **kwargs)


def _unpickled(
    matrices: list[Matrix], dtype: torch.dtype, stacked: bool, flipped: bool, is_parameter: bool
) -> Tensor:
    """Stored files name this function, so it keeps its name and its arguments."""
    packed = Packed.of(matrices, dtype, stacked=stacked, flipped=flipped)
    return nn.Parameter(packed, requires_grad=False) if is_parameter else packed


def as_linear(
    func: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Tensor, Packed, Tensor | None] | None:
    """Return the arguments of `F.linear`, if the call comes to that with a packed weight."""
    if func is F.linear and len(args) > 1:
        x, weight, bias = (*args, kwargs.get("bias"))[:3]
    elif not kwargs and (func in _PRODUCTS or func is torch.addmm):
        bias, x, weight = (None, *args)[-3:]
    else:
        return None
    if x is None or isinstance(x, Packed) or not isinstance(weight, Packed) or weight.ndim > 2:
        return None
    return x, weight if func is F.linear else _flipped(weight), bias


def _flipped(weight: Packed) -> Packed:
    return Packed.of(weight.matrices, weight.dtype, flipped=not weight.flipped)


def _product(x: Tensor, weight: Packed) -> Tensor:
    """Return `F.linear(x, weight)`. Its derivatives save nothing, and unpack the weight again."""
    if x.requires_grad or debug_unwrap(x) is not x or unpack_dual(x).tangent is not None:
        return AffineMap.apply(x, weight.apply_to, weight.apply_to, _flipped(weight).apply_to, None)
    return weight.apply_to(x)


def _is_number(index: Any) -> bool:
    return isinstance(index, int) or (isinstance(index, Tensor) and index.ndim == 0)


def _on_stored(func: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Return the call's result, or None if it is left to torch."""
    if linear := as_linear(func, args, kwargs):
        x, weight, bias = linear
        result = _product(x, weight)
        return result if bias is None else result.add_(bias)
    if func is F.embedding and not args[1].flipped and kwargs.get("max_norm") is None:
        ids, weight = args
        return weight.matrices[0].rows(ids.flatten(), weight.dtype).view(*ids.shape, -1)
    if not (args and isinstance(weight := args[0], Packed)):
        return None
    if func == _tensor.data.__set__ and isinstance(args[1], Packed):  # as `Module.to` moves it
        weight.matrices, weight.flipped = args[1].matrices, args[1].flipped
    if func in _TRANSPOSES and weight.ndim == 2:
        return _flipped(weight)
    if func in _PRODUCTS and weight.ndim == 2 and args[1].ndim > 1:
        return _product(args[1].mT, weight).mT
    if func is Tensor.__getitem__ and weight.ndim == 3 and _is_number(args[1]):
        return Packed.of([weight.matrices[args[1]]], weight.dtype, flipped=weight.flipped)
    # With these two, `save_pretrained` tells weights apart, and writes their float values.
    if func is Tensor.untyped_storage:
        return weight.matrices[0].parts[0].untyped_storage()
    return weight.dequantize() if func is Tensor.contiguous else None


torch.serialization.add_safe_globals([Packed, _unpickled])
