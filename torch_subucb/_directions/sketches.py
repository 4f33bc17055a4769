"""Draw the paper's random sketches: Gaussian, hashing and Haar."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .batch import Directions, Params
from .pieces import Dense, Factored, Piece, is_factored, matrix_shape
from .streams import derive, generator, normal, working_dtype
from .whitening import InputStatistics

SKETCHES = ("gaussian", "hashing", "haar")


def sketch_matrix(kind: str, count: int, dimension: int, seed: int) -> Tensor:
    """Return Sᵀ as a float64 (count, dimension) matrix on the CPU, scaled so that E S Sᵀ = I."""
    stream = generator(seed, torch.device("cpu"))
    noise = torch.randn(count, dimension, generator=stream, dtype=torch.float64, device="cpu")
    if kind == "hashing":
        # Each coordinate goes to h of the directions. A normal's size and sign are independent.
        h = math.ceil(math.log2(count + 1))
        chosen = noise.abs().topk(h, dim=0).indices
        return torch.zeros_like(noise).scatter(0, chosen, noise.gather(0, chosen).sign() / h**0.5)
    if kind == "haar" and count <= dimension:
        q, r = torch.linalg.qr(noise.T)
        return (q * r.diagonal().sign()).T * math.sqrt(dimension / count)
    return noise / math.sqrt(count)


def dense_sketch(kind: str, count: int, params: Params, seed: int) -> Directions:
    """Return a sketch exactly as the paper defines it.

    It takes `count` copies of the parameters.
    """
    dimension = sum(param.numel() for param in params.values())
    return Directions.from_matrix(sketch_matrix(kind, count, dimension, seed), params)


def gaussian_sketch(
    count: int, params: Params, seed: int, inputs: Mapping[int, InputStatistics]
) -> Directions:
    """Return gaussian directions that take little memory, shaped by the layers' `inputs` if given.

    A large tensor gets `u vᵀ` with Gaussian factors, which has the same covariance as a
    dense draw. Each tensor has a stream of its own.
    """
    owners = list(range(count))
    pieces: dict[int, Piece] = {}
    for index, param in params.items():
        stream = generator(derive(seed, index), param.device)
        rows, columns = matrix_shape(param.shape)
        factored = is_factored(param)
        noise = normal((count, 1 if factored else rows, columns), stream, param)
        if index in inputs:
            noise = inputs[index].whiten(noise)
        elif inputs:
            noise *= _natural_scale(param)
        if factored:
            pieces[index] = Factored(normal((count, rows), stream, param), noise[:, 0], owners)
        else:
            pieces[index] = Dense(noise.view(count, -1), owners)
    return Directions(count, pieces)


def _natural_scale(param: Tensor) -> Tensor | float:
    """Return an entry size that moves a layer's output as far as a whitened direction does."""
    if param.ndim < 2:
        return 0.5
    sample = param.detach()[:256].to(working_dtype(param))
    size = sample.square().mean().sqrt()
    return torch.where(size > 0, size, matrix_shape(param.shape)[1] ** -0.5)
