"""Render a conversation as llama-server renders the same request.

The server does more than run the model's template. It first finds out what the template can take,
and rewrites the messages to suit. docs/data.md lists where this differs on purpose.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any
from uuid import uuid4

from ..data.conversations import Message
from ..errors import BadRow, UsageError

Options = Mapping[str, Any]

STAND_IN = f"x{uuid4().hex}"  # for a turn's text, to see where it goes. No data can hold it.
ASKED, SAID, TOLD = ({"role": x, "content": STAND_IN} for x in ("user", "assistant", "system"))
TOOL = {"type": "function", "function": {"name": "tool_1"}}
CALLING: Message = {
    "role": "assistant",
    "content": "",
    "tool_calls": [
        {
            "id": "123456789",
            "type": "function",
            "function": {"name": "call_1", "arguments": {"a": "argument_1"}},
        }
    ],
}
RESULT = {"role": "tool", "tool_call_id": "123456789", "name": "call_1", "content": "result_1"}
_NOW = re.compile(r"""strftime_now\(\s*(['"])(.*?)\1\s*\)""")
# transformers sets these to None where llama-server leaves them undefined.
_UNDEFINE = "".join(
    f"{{% if {name} is none %}}{{% set {name} = undefined %}}{{% endif %}}{{{{ '' }}}}"
    for name in ("tools", "documents")
)


def keeps_reasoning_on_request(source: str) -> bool:
    """Return whether a template can be told to keep the reasoning of earlier answers."""
    flags = "preserve_thinking", "clear_thinking", "truncate_history_thinking", "drop_thinking"
    return any(flag in source for flag in (*flags, "preserve_reasoning"))


@dataclass(frozen=True)
class Server:
    """It says what serves the model: llama-server for a GGUF file, and otherwise transformers."""

    is_llama_cpp: bool
    today: date

    def arguments(self, source: str) -> dict[str, Any]:
        """Return the options with which transformers runs a template as this server would."""
        source = _NOW.sub(lambda call: json.dumps(self.today.strftime(call[2])), source)
        if not self.is_llama_cpp:
            return {"chat_template": source}
        return {
            "chat_template": _UNDEFINE + source,
            "enable_thinking": True,
            "date_string": self.today.strftime("%d %b %Y"),
            "datetime": self.today.strftime("%b %d %Y"),
        }


class ChatTemplate:
    """This is one template, and what a few probes show of it."""

    def __init__(self, tokenizer: Any, source: str, server: Server) -> None:
        self._tokenizer, self.source, self._arguments = tokenizer, source, server.arguments(source)
        as_parts = [x | {"content": _parts([STAND_IN])} for x in (TOLD, ASKED)]
        self.takes_text = any(self._shows(x) for x in ([ASKED], [TOLD, ASKED]))
        if not (self.takes_text or self._shows(as_parts[1:]) or self._shows(as_parts)):
            raise UsageError(f"The model's chat template is broken: {self._fault()}")
        told, asked = (TOLD, ASKED) if self.takes_text else as_parts
        self.takes_system = self._shows([told, asked], times=2)
        self.lead = [] if self._shows([asked]) else [TOLD | {"content": "."}]  # if it demands one

    def _run(self, messages: list[Message], options: Options) -> str:
        options = {**self._arguments, **options, "tokenize": False}
        try:
            return self._tokenizer.apply_chat_template(messages, **options)
        except Exception as error:  # a template is a program, and may raise anything
            cause = " ".join(str(error).split()) or type(error).__name__
            raise BadRow(f"the model's chat template refuses it: {cause:.300}") from None

    def _shows(self, messages: list[Message], times: int = 1) -> bool:
        """Return whether it writes the turns' texts, and not Python's form of their lists."""
        try:
            text = self._run(messages, {"add_generation_prompt": True})
        except BadRow:
            return False
        return text.count(STAND_IN) >= times and f"'text': '{STAND_IN}'" not in text

    def _fault(self) -> str:
        try:
            self._run([ASKED], {"add_generation_prompt": True})
        except BadRow as error:
            return str(error).partition(": ")[2]
        return "it leaves out what the user says."

    @cached_property
    def _takes_objects(self) -> bool:
        """Return whether a call's arguments are to be given as a dict, and not as JSON."""
        messages = [self._with_content(x) for x in (*self.lead, ASKED, CALLING, RESULT)]
        try:
            text = self._run(messages, {"tools": [_tool(TOOL)]})
        except BadRow:
            return False
        return "argument_1" in text and "{'a': 'argument_1'}" not in text

    def render(self, messages: list[Message], options: Options, *, prompt: bool = False) -> str:
        if "<|channel|>" not in self.source:  # gpt-oss alone is told of developers
            messages = [x | {"role": "system"} if x["role"] == "developer" else x for x in messages]
        if messages[0]["role"] == "system" and messages[1:] and not self.takes_system:
            system, first, *rest = messages
            messages = [first | {"content": f"{system['content']}\n{first['content']}"}, *rest]
        messages = [self._with_reasoning(self._with_calls(self._with_content(x))) for x in messages]
        tools = [_tool(tool) for tool in options.get("tools") or ()]
        text = self._run(
            messages, {**options, "tools": tools or None, "add_generation_prompt": prompt}
        )
        if prompt and "'<|tool_call>call:'" in self.source and text.endswith("<turn|>\n"):
            text += "<|turn>model\n"  # Gemma 4's template can end the model's turn too early
        return text

    def _with_content(self, message: Message) -> Message:
        content = message["content"]
        if self.takes_text:
            return message | {"content": str(content)}
        return message | {"content": _parts(getattr(content, "parts", [content]))}

    def _with_calls(self, message: Message) -> Message:
        if "tool_calls" not in message or self._takes_objects:
            return message
        return message | {"tool_calls": list(map(_as_json, message["tool_calls"]))}

    def _with_reasoning(self, message: Message) -> Message:
        """Three families of templates look for the reasoning elsewhere."""
        reasoning, source, content = (
            message.get("reasoning_content"),
            self.source,
            message["content"],
        )
        if not reasoning:
            return message
        is_mistral = all(tag in source for tag in ("[SYSTEM_PROMPT]", "[TOOL_CALLS]", "[ARGS]"))
        if is_mistral and "[CALL_ID]" not in source and "thinking" in source:
            texts = content if isinstance(content, list) else _parts([content])
            thought = {"type": "thinking", "thinking": reasoning}
            others = {key: x for key, x in message.items() if key != "reasoning_content"}
            return others | {"content": [thought, *texts]}
        if "<|channel|>" in source and "tool_calls" in message:
            message = message | {"content": ""}
        if "<|channel|>" in source or "List of tools: " in source:  # gpt-oss and LFM
            return message | {"thinking": reasoning}
        return message


def _parts(texts: list[str]) -> list[dict[str, str]]:
    return [{"type": "text", "text": text} for text in texts]


def _tool(tool: Mapping[str, Any]) -> dict[str, Any]:
    """The server passes on these three fields alone, in this order."""
    given = tool["function"]
    function = {
        "name": given["name"],
        "description": given.get("description", ""),
        "parameters": given.get("parameters", {}),
    }
    return {"type": "function", "function": function}


def _as_json(call: Mapping[str, Any]) -> dict[str, Any]:
    arguments = call["function"]["arguments"]
    if not isinstance(arguments, str):
        compact = json.dumps(arguments, ensure_ascii=False, separators=(",", ":"))
        arguments = getattr(arguments, "text", compact)
    return {**call, "function": {**call["function"], "arguments": arguments}}
