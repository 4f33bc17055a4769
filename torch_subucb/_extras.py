"""Name the extra that a missing package comes with."""

from __future__ import annotations

from importlib.util import find_spec


def require(extra: str, *modules: str) -> None:
    missing = [module for module in modules if find_spec(module) is None]
    if missing:
        raise ImportError(
            f"This needs {', '.join(missing)}. Install torch-subucb with its `{extra}` extra, "
            f'as in `pip install ".[{extra}]"` from a checkout.'
        )
