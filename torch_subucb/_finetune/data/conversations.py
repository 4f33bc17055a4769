"""Read the turns of OpenAI, TRL, ShareGPT, axolotl and LLaMA-Factory as transformers' messages."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import dropwhile
from typing import Any

from ..errors import BadRow, UsageError, suggestion
from .literals import structured
from .templates import as_text

Message = dict[str, Any]
CONVERSATIONS = ("messages", "conversations", "conversation")
SYSTEMS = ("system", "system_prompt")
SYSTEM_ROLES = ("system", "developer")
NO_MEDIA = "Only text can be trained on. Remove the {} from the data."
_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}
_ROLES |= {"function_call": "assistant", "observation": "tool", "function": "tool"}
_KNOWN_ROLES = ("system", "developer", "user", "assistant", "tool")
_WEIGHTS = ("weight", "loss_weight", "train", "training")


class Parts(str):
    """This is a turn's parts, joined by line ends.

    Some templates read only the parts themselves.
    """

    parts: list[str]

    @staticmethod
    def of(parts: list[str]) -> Parts:
        text = Parts("\n".join(dropwhile(lambda part: not part, parts)))
        text.parts = parts
        return text


class Arguments(dict[str, Any]):
    """It keeps the JSON that a call's arguments came as, for a template that writes that text."""

    text: str


@dataclass
class Turn:
    message: Message
    weight: float  # of its tokens in the loss
    untrained: list[range] = field(default_factory=list)  # characters of its text


@dataclass
class Conversation:
    turns: list[Turn]
    options: dict[str, Any]  # for the template, such as the tools

    @property
    def messages(self) -> list[Message]:
        return [turn.message for turn in self.turns]

    @property
    def trained(self) -> list[int]:
        """Return the places of the turns that have a weight, and say something."""
        said = (
            x.weight and (x.message["content"] or "tool_calls" in x.message) for x in self.turns
        )
        return [place for place, matches in enumerate(said) if matches]


def is_turn(value: Any) -> bool:
    return isinstance(value, Mapping) and bool({"role", "from"} & value.keys())


def turns_in(value: Any) -> list[Any] | None:
    """Return the turns of a cell that holds one or several."""
    value = structured(value)
    return [value] if is_turn(value) else value if isinstance(value, list) else None


def holds_turns(value: Any) -> bool:
    """Return whether a cell that may be any text is turns. JSON with a key `from` need not be."""
    turns = turns_in(value)
    if not (turns and all(map(is_turn, turns))):
        return False
    if not isinstance(value, str):
        return True
    roles = {str(turn.get("role") or turn.get("from")).lower() for turn in turns}
    says = all({"content", "value", "tool_calls"} & turn.keys() for turn in turns)
    return says and roles <= {*_KNOWN_ROLES, *_ROLES}


def read_turn(turn: Any) -> Turn:
    role, content = _role(turn), _first(turn, "content", "value")
    calls = [*_listed(turn.get("tool_calls")), *_listed(turn.get("function_call"))]
    if "function_call" in (turn.get("role"), turn.get("from")):
        calls, content = calls + _listed(content), None
    texts: dict[str, list[str]] = {"text": [], "reasoning": []}
    for part in content if isinstance(content, list) else [{"type": "text", "text": content}]:
        part = part if isinstance(part, Mapping) else {"type": "text", "text": part}
        kind = str(part.get("type")).removeprefix("input_").removeprefix("output_")
        value = _first(part, "text", "value", "content", kind)
        if kind.startswith(("image", "video", "audio")):
            raise UsageError(f"A turn holds a part of type `{kind}`. {NO_MEDIA.format('media')}")
        if kind == "tool_call":
            calls += _listed(value)
        elif (kind := "text" if kind == "refusal" else kind) in texts:
            texts[kind].append(as_text(value, "content", exact=True))
        else:
            raise BadRow(f"a turn holds a part of type `{kind}`, which is not text.")
    message = _others(turn, "tool_calls", "function_call") | {"role": role}
    message["content"] = Parts.of(texts["text"]) if isinstance(content, list) else texts["text"][0]
    if texts["reasoning"]:
        message["reasoning_content"] = "".join(texts["reasoning"])
    message |= {"tool_calls": list(map(_call, calls))} if calls else {}
    untrained = _untrained(turn.get("train_detail"))
    default = role == "assistant" or bool(turn.get("train_detail"))
    return Turn(message, _weight(_first(turn, *_WEIGHTS), default), untrained)


def read_tools(value: Any) -> list[Any]:
    return [_as_function(tool) for tool in _listed(value)]


def history_turns(value: Any) -> list[Any]:
    """Alpaca's `history` is a list of questions with their answers."""
    turns = []
    for pair in _listed(value):
        if not (is_turn(pair) or (isinstance(pair, list) and len(pair) == 2)):
            raise BadRow("`history` must be a list of [question, answer].")
        both = zip(("user", "assistant"), pair, strict=False)
        turns += [pair] if is_turn(pair) else [{"role": r, "content": text} for r, text in both]
    return turns


def _role(turn: Any) -> str:
    if not is_turn(turn):
        raise BadRow("a turn must have `role` and `content`, or `from` and `value`.")
    role = str(turn.get("role") or turn.get("from")).lower()
    if (role := _ROLES.get(role, role)) not in _KNOWN_ROLES:
        raise BadRow(f"there is no role `{role}`. {suggestion(role, _KNOWN_ROLES)}")
    return role


def _others(turn: Mapping[str, Any], *read: str) -> Message:
    """Return the turn's other fields, since the template may know them."""
    return {k: v for k, v in turn.items() if v is not None and k not in ("from", "value", *read)}


def _first(fields: Mapping[str, Any], *names: str) -> Any:
    return next((fields[name] for name in names if fields.get(name) is not None), None)


def _listed(value: Any) -> list[Any]:
    value = structured(value)
    return value if isinstance(value, list) else [value] if value else []


def _as_function(value: Any) -> dict[str, Any]:
    value = structured(value)
    inner = value.get("function", value) if isinstance(value, Mapping) else None
    if not (isinstance(inner, Mapping) and isinstance(inner.get("name"), str)):
        raise BadRow("a tool, or a call of one, must be an object with a `name`.")
    return {"type": "function", "function": inner} if inner is value else dict(value)


def _call(value: Any) -> dict[str, Any]:
    """Most templates expect the arguments as a dict, where OpenAI has them as text."""
    call = _as_function(value)
    arguments = structured(given := call["function"].get("arguments") or {})
    if isinstance(given, str) and isinstance(arguments, dict):
        arguments = Arguments(arguments)
        arguments.text = given
    return call | {"function": {**call["function"], "arguments": arguments}}


def _weight(value: Any, default: bool) -> float:
    if value is None:
        return float(default)
    if not (isinstance(value, int | float) and 0 <= value < math.inf):
        raise BadRow(f"a turn's weight must be a number from 0 up, not {value!r}.")
    return float(value)


def _untrained(details: Any) -> list[range]:
    """Read axolotl's `train_detail`, whose offsets are inclusive."""
    try:
        parts = [part for part in details or () if not part["train"]]
        return [range(part["begin_offset"], part["end_offset"] + 1) for part in parts]
    except (KeyError, TypeError):
        raise BadRow("`train_detail` needs `begin_offset`, `end_offset` and `train`.") from None
