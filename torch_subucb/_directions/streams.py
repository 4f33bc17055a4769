"""Derive private random streams, so that torch's global generator is never touched."""

from __future__ import annotations

import hashlib

import torch
from torch import Generator


def derive(seed: int, *path: int | str) -> int:
    """Return an independent seed for each `path`, the same on every machine and rank."""
    digest = hashlib.blake2b(repr((seed, *path)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(seed: int, device: torch.device) -> torch.Generator:
    return Generator(device).manual_seed(seed)


def working_dtype(tensor: torch.Tensor) -> torch.dtype:
    """Directions are held in at least single precision, whatever the weights are."""
    return torch.promote_types(tensor.dtype, torch.float32)


def normal(shape: tuple[int, ...], stream: torch.Generator, like: torch.Tensor) -> torch.Tensor:
    return torch.randn(shape, generator=stream, dtype=working_dtype(like), device=like.device)
