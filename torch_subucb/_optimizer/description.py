"""Describe a closure's structure, for people to read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from textwrap import fill

_NUMBER = re.compile(r"(?<![^.])\d+(?![^.])")
_BLOCK = re.compile(r"(?<![^.])(\d+)\.\w+\.")
_INSIDE_LAYER = re.compile(r"\.(lora_|modules_to_save|token_adapter|base_layer|weight$|bias$).*")
_MOST_LAYERS = 7
_MIB = 2**20


@dataclass(frozen=True)
class Description:
    """A description holds what `SubspaceUCB.describe` found. Print it.

    Attributes:
        output: The layers whose input is read as the model's output.
        trained: The parameters that steps move, each from when its layer is first explored.
        untrained: Why each of the others does not.
        prefix: The frozen blocks that run once a step, and that trials skip.
        kernels: The layers that only run forward, and that tangents are sent through.
        differenced: The operations whose tangents are differences, as far as steps have met them.
        weight_bytes: The memory of the layers' weights, as they are stored.
        state_bytes: The memory that the optimizer holds between steps.
        rule: The latest step's, or the one that a step would take.
    """

    output: tuple[str, ...]
    trained: tuple[str, ...]
    untrained: Mapping[str, str]
    prefix: tuple[str, ...]
    kernels: tuple[str, ...]
    differenced: tuple[str, ...]
    weight_bytes: int
    state_bytes: int
    rule: str = ""

    @property
    def summary(self) -> str:
        """Return what trains, in one sentence."""
        in_blocks = {name: found for name in self.trained if (found := _BLOCK.search(name))}
        parts = [_few(name for name in self.trained if name not in in_blocks)]
        if numbers := [int(found[1]) for found in in_blocks.values()]:
            blocks = "blocks" if len(set(numbers)) > 1 else "block"
            parts.append(f"{_few(in_blocks)} in {blocks} {_ranges(numbers).strip('{}')}")
        count = f"{len(self.trained)} of {len(self.trained) + len(self.untrained)} tensors"
        base = f", in a model with {len(self.kernels)} inference kernels" if self.kernels else ""
        return f"Training {', and '.join(filter(None, parts)) or 'nothing'} ({count}){base}."

    def __str__(self) -> str:
        reasons: dict[str, list[str]] = {}
        for name, reason in self.untrained.items():
            reasons.setdefault(reason, []).append(name)
        rows = [
            ("Output", _listed(self.output) or "none: all examples share each direction"),
            ("Rule", self.rule),
            ("Trained", _listed(self.trained)),
            *(("Not trained", f"{_listed(names)} ({why})") for why, names in reasons.items()),
            ("Frozen prefix", _listed(self.prefix) or "none"),
            ("Kernels", _listed(self.kernels)),
            ("Differences", _listed(self.differenced)),
            (
                "Memory",
                f"{self.state_bytes / _MIB:,.1f} MiB of state, beside "
                f"{self.weight_bytes / _MIB:,.1f} MiB of layers' weights",
            ),
        ]
        return "\n".join(
            fill(
                text,
                100,
                initial_indent=f"{title:15}",
                subsequent_indent=" " * 15,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for title, text in rows
            if text
        )


def _few(names: Iterable[str]) -> str:
    """Return the layers that hold these parameters, by the last part of their names.

    >>> _few(["h.2.q.lora_A.default.weight", "h.3.q.lora_A.default.weight", "h.2.v.bias"])
    'q and v'
    """
    layers = list(dict.fromkeys(_INSIDE_LAYER.sub("", name).split(".")[-1] for name in names))
    layers = [f"layer {x}" if x.isdigit() else x for x in layers]
    if len(layers) > _MOST_LAYERS:
        layers[_MOST_LAYERS - 1 :] = [f"{len(layers) - _MOST_LAYERS + 1} more"]
    return " and ".join(filter(None, [", ".join(layers[:-1]), *layers[-1:]]))


def _listed(names: Iterable[str]) -> str:
    """Names that differ only in their first number are written once.

    >>> _listed(["h.2.v", "h.3.v", "h.4.v", "h.7.v", "head"])
    'h.{2-4,7}.v, head'
    """
    groups: dict[str, list[int]] = {}
    for name in names:
        number = _NUMBER.search(name)
        groups.setdefault(_NUMBER.sub("#", name, 1), []).extend([int(number[0])] if number else [])
    return ", ".join(name.replace("#", _ranges(numbers), 1) for name, numbers in groups.items())


def _ranges(numbers: list[int]) -> str:
    distinct = set(numbers)
    starts, ends = (sorted(n for n in distinct if n + step not in distinct) for step in (-1, 1))
    text = ",".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))
    return f"{{{text}}}" if len(distinct) > 1 else text
