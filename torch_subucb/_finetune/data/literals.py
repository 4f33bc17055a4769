"""Read lists and numbers that a table holds as text."""

from __future__ import annotations

import ast
import json
import re
from contextlib import suppress
from typing import Any

from ..errors import UsageError

DEEPEST = 100  # levels of lists and objects
_OPENINGS = re.compile(rf"\[{{{DEEPEST}}}")
_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|(?P<numpy>array\(|,\s*dtype=[^)]*\)|np\.\w+\(|\))"""
    r"|[-+\w.]+|\S"
)
_GROUPED = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(DEEPEST):
        inner = (x for item in level for x in (item.values() if isinstance(item, dict) else item))
        if not (level := [x for x in inner if isinstance(x, list | dict)]):
            return False
    return True


def structured(value: Any) -> Any:
    """Return the list or dict that a cell spells in JSON, Python or NumPy, or else the cell."""
    if isinstance(value, str) and (text := value.strip())[:1] + text[-1:] in ("[]", "{}"):
        if _OPENINGS.search(text):
            return value
        with suppress(ValueError, RecursionError):
            return value if is_too_deep(found := json.loads(text)) else found
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            if isinstance(found := ast.literal_eval(_as_python(text)), list | dict):
                return found
    return value


def _as_python(text: str) -> str:
    """NumPy leaves out the commas, and wraps values in calls."""
    parts = [""]
    for token in (found[0] for found in _TOKEN.finditer(text) if not found["numpy"]):
        adjacent = parts[-1] not in ("", *"[{,:") and token not in (*"]},:",)
        parts += [",", token] if adjacent else [token]
    return "".join(parts)


def number(text: str, decimal: str | None, where: str) -> float:
    """Read a number with either decimal mark and digits in groups, or raise a ValueError."""
    if decimal is None and "," not in text:
        with suppress(ValueError):
            return float(text)
    text = text.replace("−", "-").replace("\u202f", " ")
    readings = {
        float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark in decimal or ".,"
        if _GROUPED[mark].fullmatch(text)
    }
    if len(readings) > 1:
        raise UsageError(
            f"{where}: {text} could be {min(readings):g} or {max(readings):g}. "
            "Set data.decimal=comma or data.decimal=point."
        )
    if not readings:
        raise ValueError(text)
    return readings.pop()
