"""Read the keys that describe a file's model.

Each is checked as it is taken, and none may be left.
"""

from __future__ import annotations

import math
from typing import Any

from . import GgufError
from .file import File

REQUIRED: Any = object()
# These are far above what real files have, and keep a damaged one from taking minutes to refuse.
_LIMITS = {"block_count": 2**10, "expert_count": 2**12, "context_length": 2**32}
_LIMITS |= {"rope.scaling.original_context_length": 2**32, "attention.sliding_window": 2**32}
_LARGEST = 2**18

# Of all architectures here, llama.cpp reads a window for the Gemmas alone.
_IGNORED = {"vocab_size", "attention.sliding_window", "pooling_type", "rope.scaling.finetuned"}
_NEUTRAL = {
    "attention.causal": True,
    "expert_count": 0,
    "expert_used_count": 0,
    "expert_shared_feed_forward_length": 0,
    "rope.scaling.yarn_beta_fast": 32,
    "rope.scaling.yarn_beta_slow": 1,
}


class Keys:
    """Their names leave out the architecture's, as in "block_count"."""

    def __init__(self, file: File) -> None:
        self.file, self._prefix = file, f"{file.architecture}."
        own = (key for key in file.metadata if key.startswith(self._prefix))
        self._left = {key.removeprefix(self._prefix): file.metadata[key] for key in own}

    def error(self, name: str, problem: str) -> GgufError:
        return GgufError(f"{self.file.path}: the key {self._prefix + name!r} {problem}.")

    def peek(self, name: str) -> Any:
        return self._left.get(name)

    def take(self, name: str, default: Any = REQUIRED) -> Any:
        if default is REQUIRED and name not in self._left:
            raise GgufError(f"{self.file.path} lacks {name!r}.")
        return self._left.pop(name, default)

    def count(self, name: str, default: Any = REQUIRED, *, least: int = 1) -> int:
        """Take a whole number that all blocks share."""
        first, *others = self._counts(name, default, least)
        if any(other != first for other in others):
            raise self.error(name, "differs between blocks, which is not supported")
        return first

    def by_block(
        self, name: str, blocks: int, default: Any = REQUIRED, least: int = 1
    ) -> list[int]:
        """Take a whole number for each block. The file may give one for them all."""
        values = self._counts(name, default, least)
        values = values * blocks if len(values) == 1 else values
        if len(values) < blocks:
            raise self.error(name, f"has {len(values)} values, where {blocks} are needed")
        return values[:blocks]

    def _counts(self, name: str, default: Any, least: int) -> list[int]:
        value, limit = self.take(name, default), _LIMITS.get(name, _LARGEST)
        values = value if isinstance(value, list) and value else [value]
        for number in values:
            if not (isinstance(number, int) and least <= number <= limit):
                raise self.error(name, f"is {number!r:.40}, and must be from {least} to {limit:,}")
        return values

    def number(self, name: str, default: Any = REQUIRED) -> float:
        value = self.take(name, default)
        if not (isinstance(value, int | float) and 0 <= value < math.inf):
            raise self.error(name, f"is {value!r:.40}, and must be a number from 0 up")
        return float(value)

    def ignore(self, *starts: str) -> None:
        self._left = {name: x for name, x in self._left.items() if not name.startswith(starts)}

    def allow(self, value: Any, *names: str) -> None:
        """Take these keys if they have `value`, which is what the model does anyway."""
        for name in names:
            if self._left.get(name) == value:
                del self._left[name]

    def finish(self) -> None:
        for name, value in self._left.items():
            if name not in _IGNORED and _NEUTRAL.get(name) != value:
                raise self.error(name, "may change the model, and is not supported")
