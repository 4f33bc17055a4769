"""Decide what reaches the terminal: no libraries' logs, warnings on one line, and progress."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from .errors import escaped

_T = TypeVar("_T")


def quiet_libraries() -> None:
    import transformers

    warnings.formatwarning = lambda message, *_, **__: f"warning: {escaped(message)}\n"
    # peft imports them if they are installed.
    for name in ("bitsandbytes", "kernels", "accelerate", "torchao", "torch.utils._pytree"):
        logging.getLogger(name).setLevel(logging.ERROR)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()


def progress(items: Iterable[_T], doing: str, unit: str) -> Iterable[_T]:
    """Show a bar over the items, once they have taken a while."""
    from tqdm import tqdm

    style = {"leave": False, "mininterval": 1, "unit": f" {unit}", "unit_scale": True, "delay": 2}
    return tqdm(items, escaped(doing), **style)  # type: ignore[call-overload]


@contextmanager
def notes_on_stderr() -> Iterator[None]:
    """Show each of this package's warnings once, whatever filters the process has."""
    shown = set()

    def show(message: object, *_: object, **__: object) -> None:
        if (text := escaped(message)) not in shown:
            shown.add(text)
            print(f"warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", module="torch_subucb")
        warnings.filterwarnings("ignore", "fan_in_fan_out")  # peft sets it for GPT-2 itself
        warnings.filterwarnings("ignore", ".*tie_word_embeddings=True")  # `export` unties the head
        warnings.showwarning = show
        yield
