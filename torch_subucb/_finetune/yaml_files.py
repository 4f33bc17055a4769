"""Read YAML 1.2, in which `no` is a word and `1e-3` a number, with limits on a config's size."""

from __future__ import annotations

import io
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.composer import MaxDepthExceededError

DEEPEST = 20
MOST_VALUES = 20_000  # with every alias written out
_TOO_DEEP = f"it is nested over the limit of {DEEPEST} levels"


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth, yaml.default_flow_style = DEEPEST + 1, False
    yaml.representer.sort_base_mapping_type_on_output = False
    return yaml


def parse_yaml(text: str) -> Any:
    """Raise `ValueError` for any fault."""
    try:
        tree = _yaml().load(text)
    except MaxDepthExceededError:
        raise ValueError(_TOO_DEEP) from None
    except Exception as error:  # a value that does not suit its tag may raise anything
        raise ValueError(str(error).strip().partition("\n\nTo suppress")[0]) from None
    level, total = [tree], 0
    for _ in range(DEEPEST + 1):
        inner = (x.values() if isinstance(x, dict) else x for x in level if _is_collection(x))
        level = []
        for values in inner:
            level += values
            total += sum(1 + len(x) // 100 if isinstance(x, str) else 1 for x in values)
            if total > MOST_VALUES:
                raise ValueError(
                    f"with its aliases written out, it has over {MOST_VALUES:,} values"
                )
    if level:
        raise ValueError(_TOO_DEEP)
    return tree


def _is_collection(value: Any) -> bool:
    return isinstance(value, dict | list | tuple | set)


def dump_yaml(tree: Any) -> str:
    _yaml().dump(tree, stream := io.StringIO())
    return stream.getvalue()
