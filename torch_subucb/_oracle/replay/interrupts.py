"""Ctrl-C waits until a step can stop cleanly: before a module or a pass, or once it has ended."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

PENDING: list[Callable[[], Any]] = []  # like the signal's handler, it is the main thread's


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def deliver() -> None:
    if PENDING and _is_main():
        PENDING.pop()()


@contextmanager
def deferred() -> Iterator[None]:
    """A second interrupt does not wait, in case the closure hangs."""
    if not (_is_main() and callable(handler := signal.getsignal(signal.SIGINT))):
        yield
        return

    def defer(*args: Any) -> None:
        deliver() if PENDING else PENDING.append(partial(handler, *args))

    try:
        signal.signal(signal.SIGINT, defer)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()
