"""These errors are in what a user gave the command. They are shown without a traceback."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Iterable


class UsageError(Exception):
    pass


class BadRow(Exception):
    """One row cannot be used. Whoever catches it knows where the row stands."""


class Unlabelled(BadRow):
    """A row whose label is withheld. However many there are, the file is not at fault."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return the nearest known word, or else all of them."""
    known = list(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean `{near[0]}`?" if near else f"Choose from: {', '.join(known[:30])}."


def note(message: str) -> None:
    """Tell the user, once, of something that was skipped, changed or chosen for them."""
    warnings.warn(message, stacklevel=1)


def escaped(text: object) -> str:
    """Write control characters as in JSON, so that a terminal does not obey them."""
    controls = r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
    return re.sub(controls, lambda found: f"\\u{ord(found[0]):04x}", str(text))
