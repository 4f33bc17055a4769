"""Find what a model's chat template shows it before a turn, and what the model must then write."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import Any

from ..data.conversations import SYSTEM_ROLES, Conversation, Message, Turn
from ..errors import BadRow, UsageError, note
from .chat_requests import ASKED, CALLING, RESULT, SAID, STAND_IN, ChatTemplate, Options, Server

_PIECE = re.compile(r"<[^<>\s]{1,50}>|.", re.DOTALL)  # a tag is never cut
_NO_REASONING = (
    "The chat template removes the answers' reasoning, so it is not trained on. A row's "
    "`chat_template_kwargs` may keep it, as with {enable_thinking: true}."
)


def shared_start(a: Iterable[Any], b: Iterable[Any]) -> int:
    """Return how many items they begin with alike."""
    return sum(takewhile(bool, (x == y for x, y in zip(a, b, strict=False))))


class ChatFormat:
    """`stops` are the tokens that end an answer, and that end a tool's call."""

    def __init__(self, tokenizer: Any, server: Server) -> None:
        self._tokenizer, self._server = tokenizer, server
        self._templates: dict[str, ChatTemplate] = {}
        self._asked = [*self.template().lead, ASKED]
        marks = sorted(filter(str.strip, tokenizer.get_added_vocab()), key=len, reverse=True)
        self._mark = re.compile("|".join(map(re.escape, marks)) or "$^")
        try:
            self._closing = self._tail([*self._asked, SAID])
            self._end = self._call_end = self._ending()
        except BadRow as error:
            raise UsageError(f"A question and its answer cannot be written: {error}") from None
        self.stops = self._mark.findall(self._end)[-1:]
        with suppress(BadRow):
            called, answered = (self._tail([*self._asked, CALLING, *x]) for x in ([], [RESULT]))
            self._call_end = self._first_mark(answered.removeprefix(called)) or self._end
            self.stops += self._mark.findall(self._through_stop(called, CALLING))[-1:]

    def _ending(self) -> str:
        """Return what follows an answer through its stop token, which may open the next turn."""
        if STAND_IN not in self.render([*self._asked[:-1], ASKED | {"content": "?"}, SAID], {}):
            raise BadRow("the model's chat template leaves out what the assistant says.")
        try:
            between = self.render([*self._asked, SAID, ASKED], {}).split(STAND_IN)[-2]
        except IndexError:  # it shows only the latest turn
            between = self._closing
        if not (marks := list(self._mark.finditer(self._closing))):
            stop = (
                self._first_mark(between.removeprefix(self._closing)) or self._tokenizer.eos_token
            )
            return self._closing.rstrip() + (stop or "")
        count = shared_start((x[0] for x in marks), self._mark.findall(between)) or len(marks)
        if self._closing.endswith(opening := self._tail(self._asked, prompt=True)):  # even unasked
            count = len(marks) + 1 - len(self._mark.findall(opening))
        return self._closing[: marks[:count][-1].end()]

    def _first_mark(self, text: str) -> str:
        found = self._mark.search(text)
        return text[: found.end()] if found and not text[: found.start()].strip() else ""

    def template(self, tools: Any = None) -> ChatTemplate:
        """A model may have a second template, for requests with tools."""
        source = self._tokenizer.get_chat_template(tools=tools or None)
        if source not in self._templates:
            self._templates[source] = ChatTemplate(self._tokenizer, source, self._server)
        return self._templates[source]

    def render(self, messages: list[Message], options: Options, *, prompt: bool = False) -> str:
        return self.template(options.get("tools")).render(messages, options, prompt=prompt)

    def _tail(
        self, messages: list[Message], options: Options | None = None, *, prompt: bool = False
    ) -> str:
        return self.render(messages, options or {}, prompt=prompt).rpartition(STAND_IN)[2]

    def answers(self, conversation: Conversation) -> Iterator[tuple[Turn, str, str]]:
        """Yield each turn that is trained on, the prompt that it is served, and what it writes.

        To keep the work linear, a turn is rendered in a window that begins at the answer before.
        That gives its prompt too, unless the template rewrites the past as the talk goes on.
        """
        messages, options, places = (
            conversation.messages,
            conversation.options,
            conversation.trained,
        )
        lead = [*takewhile(lambda message: message["role"] in SYSTEM_ROLES, messages), ASKED]
        last = self._prompt(messages[: places[-1]], messages[places[-1]], options)
        start, past, answer = 0, "", ""
        for place in places:
            message, window = messages[place], lead * bool(start) + messages[start:place]
            prompt = last
            if place != places[-1]:
                local = self._prompt(window, message, options).partition(STAND_IN)[2]
                prompt = past + local.partition(answer)[2] if start and answer in local else ""
                if not (prompt and last.startswith(prompt)):
                    prompt = self._prompt(messages[:place], message, options)
            written = self._written(window, message, options)
            yield conversation.turns[place], prompt, written
            if place and message["role"] == "assistant":
                start, past, answer = place, prompt + written, written

    def _prompt(self, before: list[Message], message: Message, options: Options) -> str:
        if before and message["role"] == "assistant":
            return self.render(before, options, prompt=True)
        whole = self.render([*before, message | {"content": STAND_IN}], options)
        return whole.rpartition(STAND_IN)[0]

    def _written(self, before: list[Message], message: Message, options: Options) -> str:
        if not (before and message["role"] == "assistant"):  # it is never served
            closing = self._tail([*before, message | {"content": STAND_IN}], options)
            return message["content"] + self._first_mark(closing)
        before = [*before[:-1], before[-1] | {"content": STAND_IN}]
        opening = self._tail(before, options, prompt=True)
        text = self._through_stop(self._tail([*before, message], options), message)
        pieces = _PIECE.findall(opening)
        shared = shared_start(pieces, (x[0] for x in _PIECE.finditer(text)))
        text, prefilled = text[len("".join(pieces[:shared])) :], "".join(pieces[shared:])
        return _after_reasoning(text, opening, prefilled, message)

    def _through_stop(self, text: str, message: Message) -> str:
        is_closed = self._mark.search(self._closing)
        if is_closed and not text.endswith(self._closing):  # a call has a stop of its own
            return text.rstrip()
        end = self._call_end if "tool_calls" in message and not is_closed else self._end
        return text.removesuffix(self._closing) + end


def _after_reasoning(text: str, opening: str, prefilled: str, message: Message) -> str:
    """A prompt may open the reasoning, or close it, where the template's own answers do not."""
    inline = message["content"].rpartition("</think>")[0].replace("<think>", "")
    keys = ("reasoning_content", "reasoning", "thinking")
    reasoning = str(next(filter(None, map(message.get, keys)), inline)).strip()
    tags = [piece for piece in _PIECE.findall(prefilled) if piece[1:]]
    if opened := re.search(r"<think>(\s*)\Z", opening):
        if "</think>" not in text:
            space = "" if inline else 2 * opened[1]
            text = f"{reasoning}{opened[1]}</think>{space}{text}"
    elif tags and tags[-1] in text:
        text = text.partition(tags[-1])[2].removeprefix(prefilled.rpartition(tags[-1])[2])
    if reasoning not in text:
        note(_NO_REASONING)
    return text
