"""Conversations, through the model's own chat template, with a loss on the assistant's turns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jinja2 import TemplateError

from ..data import conversations as formats
from ..data.conversations import CONVERSATIONS, SYSTEMS, Message, Turn, turns_in
from ..data.literals import structured
from ..data.records import Row
from ..data.templates import Field, Template
from ..errors import BadRow, UsageError, note
from .base import IGNORED, Example
from .chat_templates import require_template, require_tools
from .generation import Generation

_STAND_IN = "\ue000"  # for a turn's text, to see where the template puts it


@dataclass
class Conversation:
    turns: list[Turn]
    options: dict[str, Any]  # for the template, such as the tools

    @property
    def messages(self) -> list[Message]:
        return [turn.message for turn in self.turns]


def shared_start(a: Sequence[Any], b: Sequence[Any]) -> int:
    """How many items they begin with alike."""
    differences = (n for n, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
    return next(differences, min(len(a), len(b)))


class Chat(Generation):
    def prepare(self) -> None:
        self._completion, self.templates = self.template(self.config.completion), []
        self._turns, self._knows_tools = Field(self.config.messages, self.columns), False
        require_template(self.tokenizer)
        added = self.tokenizer.added_tokens_decoder
        self._special = {*self.tokenizer.all_special_ids, *(n for n in added if added[n].special)}
        super().prepare()

    def check(self, rows: Sequence[Row]) -> None:
        asked = any(field.known for field in self.prompt.fields.values())
        if not (asked or {"prompt", "chosen"} & {*self.columns}):
            self._turns.require(rows[0].origin)
        if not self.tokenizer.is_fast:
            raise UsageError("Chat needs a tokenizer that gives offsets, as the fast ones do.")

    def _part(self, cells: Mapping[str, Any], template: Template, role: str) -> list[Any]:
        """The turns of the one column that `template` names, or else its text as a turn."""
        values = [field.value(cells) for field in template.fields.values()]
        turns = turns_in(values[0]) if len(values) == 1 else None
        if turns is not None and (all(map(formats.is_turn, turns)) or isinstance(values[0], list)):
            return turns
        text = template.fill(cells) if any(template.values(cells).values()) else ""
        text = text.strip("\n") if len(values) > 1 else text  # a field may be empty
        return [{"role": role, "content": text}] if text else []

    def _conversation(self, row: Row) -> Conversation:
        cells, latest = row.cells, self.rules > 2
        read = formats.read_turn if latest else formats.simple_turn
        whole = self._turns.value(cells) or next(filter(None, map(cells.get, CONVERSATIONS)), None)
        asked, answer = [], self._part(cells, self._completion, "assistant")
        if whole is None:
            named = (Template(f"{{{x}}}", self.columns, exact=True) for x in ("prompt", "text"))
            parts = (self._part(cells, own, "user") for own in (*[self.prompt] * latest, *named))
            asked = next(filter(None, parts), [])
        elif not (asked := turns_in(whole) or []) or self.config.kind == "chat":
            answer = []
        if not asked + answer:
            raise BadRow(f"`{self._turns.name}` must be a list of turns.")
        turns = list(map(read, asked))
        if latest and answer:
            turns = [replace(turn, weight=0.0) for turn in turns]
        start = sum(turn.message["role"] == "system" for turn in turns[:1])
        history = formats.history_turns(cells.get("history")) if latest else []
        turns[start:start] = map(read, history)
        turns += map(read, answer)
        system = next(filter(None, map(cells.get, SYSTEMS[: 1 + latest])), None)
        if isinstance(system, str) and turns[0].message["role"] != "system":
            turns.insert(0, read({"role": "system", "content": system}))
        return Conversation(turns, self._options(cells, turns) if latest else {})

    def _options(self, cells: Mapping[str, Any], turns: list[Turn]) -> dict[str, Any]:
        tools = formats.read_tools(cells.get("tools") or cells.get("functions"))
        if not self._knows_tools and (tools or any("tool_calls" in x.message for x in turns)):
            require_tools(self.tokenizer)
            self._knows_tools = True
        options = structured(cells.get("chat_template_kwargs")) or {}
        if not isinstance(options, Mapping) or {"chat_template", "tokenize"} & options.keys():
            raise BadRow("`chat_template_kwargs` must hold variables for the template.")
        documents = structured(cells.get("documents"))
        documents = documents if isinstance(documents, list) else None
        return {"tools": tools or None, "documents": documents, **options}

    def _render(self, messages: list[Message], options: Mapping[str, Any]) -> str:
        try:
            return self.tokenizer.apply_chat_template(messages, tokenize=False, **options)
        except (TemplateError, TypeError) as error:
            raise BadRow(f"the model's chat template refuses it: {error}") from None

    def _span(self, conversation: Conversation, turn: int, whole: str) -> tuple[int, int]:
        """Where a turn's own text stands in the `whole`."""
        other = conversation.messages
        other[turn] = {"role": other[turn]["role"], "content": _STAND_IN}
        rendered = self._render(other, conversation.options)
        start = shared_start(whole, rendered)
        return start, len(whole) - shared_start(whole[start:][::-1], rendered[start:][::-1])

    def encode(self, row: Row) -> list[Example]:
        conversation = self._conversation(row)
        whole = self._render(conversation.messages, conversation.options)
        encoded = self.tokenizer(
            whole, add_special_tokens=False, return_offsets_mapping=True, verbose=False
        )
        ids, offsets = encoded["input_ids"], encoded["offset_mapping"]
        weights, answers = [0.0] * len(ids), []
        for number, turn in enumerate(conversation.turns):
            start, end = self._span(conversation, number, whole) if turn.weight else (0, 0)
            own = [n for n, (a, b) in enumerate(offsets) if start < max(b, a + 1) and a < end]
            if own and start < end:
                for n in range(own[0], self._end_of_turn(ids, own[-1] + 1)):
                    left_out = any(offsets[n][1] - 1 - start in part for part in turn.untrained)
                    weights[n] = 0.0 if left_out else turn.weight
                answers.append((own[0], turn.message["content"] or whole[start:end]))
        if not (trained := [n for n, weight in enumerate(weights) if n and weight]):
            said = any(
                x.message["role"] == "assistant" and not x.weight for x in conversation.turns
            )
            raise BadRow("no answer has any weight." if said else "the assistant says nothing.")
        if not (kept := [n for n in trained if n < self.max_length]):
            raise BadRow(f"its first answer lies beyond data.max_length, {self.max_length}.")
        if conversation.turns[-1].message["role"] != "assistant":
            note("Some conversations go on after their last answer. Those turns are not used.")
        end, accepted = kept[-1] + 1, [text for start, text in answers if start <= kept[-1]][-1:]
        targets = [ids[n] if weights[n] else IGNORED for n in range(kept[0], end)]
        example = Example(ids[:end], targets, trained[-1] - kept[-1], accepted=accepted)
        return [replace(example, weights=weights[kept[0] : end] if {*weights} - {0, 1} else None)]

    def _end_of_turn(self, ids: list[int], after: int) -> int:
        """The model must learn to stop, so the token that closes a turn is trained on too."""
        for place, token in enumerate(ids[after : after + 2], after):
            if token in self._special:
                return place + 1
            if self.decode([token]).strip():
                return place
        return after

    def stops(self) -> list[int]:
        turns = [{"role": "user", "content": "?"}, {"role": "assistant", "content": _STAND_IN}]
        closing = self.lm.answer_tokens(self._render(turns, {}).partition(_STAND_IN)[2])
        return super().stops() + [token for token in closing[:2] if token in self._special][:1]

    def encode_prompt(self, row: Row, room: int) -> list[int]:
        conversation = self._conversation(row)
        messages = conversation.messages
        messages = messages[:-1] if messages[-1]["role"] == "assistant" else messages
        if not messages:
            raise BadRow("there is nothing to answer.")
        options = conversation.options | {"add_generation_prompt": True}
        ids = self.lm.answer_tokens(self._render(messages, options))
        self.shortened += len(ids) > room
        return ids[-room:]
