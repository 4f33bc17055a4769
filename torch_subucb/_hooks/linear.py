"""Find a model's linear modules, and multiply by their weights, however those are stored.

A frozen module with `in_features` and `out_features` is taken to be affine. If torch cannot
differentiate it, it is a kernel: its own `forward` gives W x, and running that on the identity
gives W.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._affine import AffineMap
from .._directions.pieces import DENSE_LIMIT
from .._directions.streams import working_dtype
from .._errors import ForwardModeError
from .._packed import Packed
from .._tensors import at_a_time, is_packed, tensors_in
from .hooks import Hooks, first_tensor

_BLOCK = 2**21  # elements of a weight that are in floating point at a time
_ROUNDING = 0.3  # the relative error of a kernel that rounds its inputs to as few as four bits


def sizes_of(module: nn.Module) -> tuple[int, int] | None:
    """Return the inputs and outputs that a module declares. GPT-2's `Conv1D` has its own names."""
    inputs = getattr(module, "in_features", getattr(module, "nx", None))
    outputs = getattr(module, "out_features", getattr(module, "nf", None))
    return (inputs, outputs) if isinstance(inputs, int) and isinstance(outputs, int) else None


def is_transposed(module: nn.Module) -> bool:
    """Return whether its weight has the shape (inputs, outputs)."""
    return type(module).__name__ == "Conv1D"


@dataclass(eq=False)
class Linear:
    module: Any
    name: str
    inputs: int
    outputs: int
    has_matrix: bool  # whether `weight` can be multiplied as it is
    is_kernel: bool  # whether torch must not be left to differentiate it
    _sample: Tensor | None = None  # a few of its inputs
    _columns: list[tuple[Tensor, Tensor]] | None = None  # blocks of Wᵀ, and their rows' scales

    @staticmethod
    def of(module: Any, name: str) -> Linear | None:
        """Return None unless it is one linear layer. A layer with adapters holds several."""
        sizes = sizes_of(module)
        if sizes is None:
            return None
        if sum(sizes_of(x) is not None for x in module.modules()) > 2:
            return None
        own = dict(module.named_parameters(recurse=False), **dict(module.named_buffers()))
        weight, linear = own.get("weight"), Linear(module, name, *sizes, True, False)
        if weight is None or not _is_matrix(weight, sizes):
            dense = (x for key, x in module.named_parameters() if key != "bias")
            trains = any(x.requires_grad and not is_packed(x) for x in dense)
            return None if trains else Linear(module, name, *sizes, False, True)
        is_stock = getattr(module.forward, "__func__", None) is nn.Linear.forward
        if is_stock or is_transposed(module) or is_packed(weight) or weight.is_meta:
            return linear
        linear.is_kernel = True
        return linear if linear._uses_its_matrix() else None

    @torch.no_grad()
    def _uses_its_matrix(self) -> bool:
        """Return whether a subclass computes x Wᵀ + b. A cosine head and a router do not."""
        weight = self.module.weight
        x = torch.arange(2 * self.inputs).sin().view(1, 2, -1).to(weight)
        found, expected = self.module.forward(x), F.linear(x, weight, self.module.bias)
        return isinstance(found, Tensor) and _is_near(found, expected)

    @property
    def matrix(self) -> Tensor:
        """Return W, of shape (outputs, inputs)."""
        return self.module.weight.T if is_transposed(self.module) else self.module.weight

    @property
    def is_quantised(self) -> bool:
        return not self.has_matrix or isinstance(self.module.weight, Packed)

    @property
    def nbytes(self) -> int:
        """Return its weight's memory. Where a library hides that, each entry counts as 4 bits."""
        held = [list(vars(x).values()) for x in self.module.modules()]
        return max(_stored_bytes(held), self.inputs * self.outputs // 2)

    def cross(self, hooks: Hooks) -> None:
        """Give the module derivatives in both modes, which ask only for its `forward`."""
        (hooks.inside if self.has_matrix else hooks.around)(self.module, self.crossed)

    def crossed(self, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        x = first_tensor(args)
        if x is None:
            return call(*args, **kwargs)

        def run(x: Tensor) -> Tensor:
            result = unpacked(call(x, *args[1:], **kwargs))
            if not self.has_matrix and self._sample is None and x.numel():
                self._check(unpacked(x).reshape(-1, self.inputs)[:16].clone())
            return result

        anchor = self.module.weight if self.has_matrix and not is_packed(self.matrix) else None
        product = None if x.requires_grad else partial(self._product, x)  # a graph must not hold x
        return AffineMap.apply(unpacked(x), run, product, self._carry, anchor)

    def _check(self, x: Tensor) -> None:
        self._sample = x
        if not _is_near(self._product(x, x) + self._run(0 * x), self._run(x)):
            self._sample = None
            raise ForwardModeError(f"`{self.name}` has `in_features`, but is not affine.")

    def _run(self, rows: Tensor) -> Tensor:
        assert self._sample is not None
        result = self.module.forward(rows.to(self._sample.dtype)[None])
        return unpacked(result)[0].to(working_dtype(rows))

    def _product(self, x: Tensor, dx: Tensor) -> Tensor:
        """Return dx Wᵀ = f(dx⁺) - f(dx⁻), which cancels the bias, and needs no negative inputs.

        Each row is first scaled to the size of the inputs `x`. It then lies in the range of a
        kernel whose scale is fixed, and is as large as its neighbours where the kernel picks one.
        """
        if not dx.numel():
            return dx.new_zeros(*dx.shape[:-1], self.outputs)
        if self.has_matrix:
            return F.linear(dx.to(self.matrix.dtype), self.matrix.detach())
        x = torch.func.debug_unwrap(unpacked(x)).detach().to(working_dtype(x))
        rows = dx.reshape(-1, self.inputs).to(x)
        typical = rows.square().mean(1, keepdim=True).sqrt() / x.square().mean().sqrt()
        scales = typical.maximum(rows.abs().amax(1, keepdim=True) / x.abs().max())
        scales = scales.where((scales > 0) & scales.isfinite(), 1.0)
        ahead, behind = self._run(torch.cat([rows / scales, rows / -scales]).relu()).chunk(2)
        return ((ahead - behind) * scales).view(*dx.shape[:-1], self.outputs)

    def _carry(self, g: Tensor) -> Tensor:
        """Return g W. A kernel's weight is read once, and held in 8 bits unless it is small."""
        if self.has_matrix:
            return g.to(self.matrix.dtype) @ self.matrix
        if self._columns is None:
            height = max(at_a_time(_BLOCK, g) // max(self.inputs, self.outputs), 1)
            self._columns = [self._read(x) for x in torch.arange(self.inputs).split(height)]
        g = g.to(working_dtype(g))
        return torch.cat([g @ block.to(g).T * scales.to(g) for block, scales in self._columns], 1)

    def _read(self, places: Tensor) -> tuple[Tensor, Tensor]:
        assert self._sample is not None
        ones = F.one_hot(places, self.inputs).to(self._sample)
        block = self._run(ones) - self._run(0 * ones[:1])
        if self.inputs * self.outputs <= DENSE_LIMIT:
            return block, block.new_ones(())
        scales = (block.abs().amax(1) / 127).clamp_min(1e-30)
        return (block / scales[:, None]).round_().to(torch.int8), scales


def unpacked(x: Tensor) -> Tensor:
    """Return the plain values of an activation that a kernel has quantised."""
    if is_packed(x):
        return x.dequantize()
    return x.clone() if x.is_inference() else x


def _is_matrix(weight: Tensor, sizes: tuple[int, int]) -> bool:
    is_ours = isinstance(weight, Packed) or type(weight).__name__ == "DTensor"
    is_float = weight.is_floating_point() and weight.itemsize > 1 and not is_packed(weight)
    return is_ours or (is_float and sorted(weight.shape) == sorted(sizes))


def _is_near(found: Tensor, expected: Tensor) -> bool:
    error = (found - expected).float().norm()
    return not error > _ROUNDING * expected.float().norm()


def _stored_bytes(values: list[Any]) -> int:
    total = 0
    for x in {id(x): x for x in tensors_in(values)}.values():
        if isinstance(x, Packed):
            total += sum(matrix.nbytes for matrix in x.matrices)
        elif is_packed(x):
            total += _stored_bytes(list(vars(x).values()))
        else:
            total += x.numel() * x.element_size()
    return total
