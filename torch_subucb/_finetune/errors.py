"""Faults in what a user gave the command. They are shown without a traceback."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class UsageError(Exception):
    pass


def suggestion(word: object, known: Iterable[str]) -> str:
    """The nearest known word, or else all of them."""
    known = list(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean `{near[0]}`?" if near else f"Choose from: {', '.join(known[:30])}."
