"""Train on the assistant's turns of conversations, through the model's own chat template."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from ..data import conversations as formats
from ..data.conversations import CONVERSATIONS, SYSTEM_ROLES, SYSTEMS, Conversation, Turn, turns_in
from ..data.literals import structured
from ..data.records import Row
from ..data.templates import Field, Template
from ..errors import BadRow, note
from ..models import is_untrained
from .base import IGNORED, Example
from .chat_format import ChatFormat
from .chat_requests import Server
from .chat_templates import require_template, require_tools
from .generation import Generation
from .tokens import continued

Answer = tuple[int, str]  # its first token's place, and its text
_SPLIT = "Earlier answers have other tokens in later prompts, so each is an example of its own."


class Chat(Generation):
    def prepare(self) -> None:
        self._completion, self.templates = self.template(self.config.completion), []
        self._turns, self._knows_tools = Field(self.config.messages, self.columns), False
        starts = self.around[0] == [self.tokenizer.bos_token_id]
        require_template(self.tokenizer, starts=starts)
        today = date.fromisoformat(self.config.date) if self.config.date else date.today()
        server = Server(self.settings.model.quantize == "gguf", today)
        # llama.cpp adds the start token where a template has none.
        self._start = self.around[0] if starts and server.is_llama_cpp else []
        self._format = ChatFormat(self.tokenizer, server)
        self._stops = self.tokenizer.convert_tokens_to_ids(self._format.stops)
        super().prepare()
        self._instead = {}
        for stop in set(self._stops[:1]) - {*self.end}:
            if self.end and is_untrained(self.model, stop):
                self._instead[stop], old, new = self.end[0], *map(self.decode, ([stop], self.end))
                note(f"The model was never trained to write {old}, so it learns to stop by {new}.")

    def check(self, rows: Sequence[Row]) -> None:
        asked = any(field.known for field in self.prompt.fields.values())
        if not (asked or {"prompt", "chosen"} & {*self.columns}):
            self._turns.require(rows[0].origin)

    def _part(self, cells: Mapping[str, Any], template: Template, role: str) -> list[Any]:
        """Return the turns of the one column that `template` names, or else its text as a turn."""
        values = [field.value(cells) for field in template.fields.values()]
        if len(values) == 1 and (isinstance(values[0], list) or formats.holds_turns(values[0])):
            return turns_in(values[0]) or []
        text = template.fill(cells) if any(template.values(cells).values()) else ""
        text = text.strip("\n") if len(values) > 1 else text  # a field may be empty
        return [{"role": role, "content": text}] if text else []

    def _conversation(self, row: Row) -> Conversation:
        cells, read = row.cells, formats.read_turn
        whole = self._turns.value(cells) or next(filter(None, map(cells.get, CONVERSATIONS)), None)
        asked, answer = [], self._part(cells, self._completion, "assistant")
        if whole is None:
            named = (Template(f"{{{x}}}", self.columns, exact=True) for x in ("prompt", "text"))
            parts = (self._part(cells, x, "user") for x in (self.prompt, *named))
            asked = next(filter(None, parts), [])
        elif not (asked := turns_in(whole) or []) or self.config.kind == "chat":
            answer = []
        if not asked + answer:
            raise BadRow(f"`{self._turns.name}` must be a list of turns.")
        turns = list(map(read, asked))
        if answer:
            turns = [replace(turn, weight=0.0) for turn in turns]
        start = sum(turn.message["role"] in SYSTEM_ROLES for turn in turns[:1])
        history = formats.history_turns(cells.get("history"))
        turns[start:start] = map(read, history)
        turns += map(read, answer)
        system = next(filter(None, map(cells.get, SYSTEMS)), None)
        if isinstance(system, str) and turns[0].message["role"] not in SYSTEM_ROLES:
            turns.insert(0, read({"role": "system", "content": system}))
        return Conversation(turns, self._options(cells, turns))

    def _options(self, cells: Mapping[str, Any], turns: list[Turn]) -> dict[str, Any]:
        tools = formats.read_tools(cells.get("tools") or cells.get("functions"))
        if not self._knows_tools and (tools or any("tool_calls" in x.message for x in turns)):
            require_tools(self.tokenizer, self._format.template(tools))
            self._knows_tools = True
        options = structured(cells.get("chat_template_kwargs")) or {}
        if not isinstance(options, Mapping) or {"chat_template", "tokenize"} & options.keys():
            raise BadRow("`chat_template_kwargs` must hold variables for the template.")
        documents = structured(cells.get("documents"))
        documents = documents if isinstance(documents, list) else None
        return {"tools": tools or None, "documents": documents, **options}

    def encode(self, row: Row) -> list[Example]:
        conversation = self._conversation(row)
        if not conversation.trained:
            said = any(
                x.message["role"] == "assistant" and not x.weight for x in conversation.turns
            )
            raise BadRow("no answer has any weight." if said else "the assistant says nothing.")
        if conversation.turns[-1].message["role"] != "assistant":
            note("Some conversations go on after their last answer. Those turns are not used.")
        examples = self._as_served(conversation)
        examples[-1].accepted = self.accepted_answers(row) or examples[-1].accepted
        return examples

    def _as_served(self, conversation: Conversation) -> list[Example]:
        """An answer joins the example before, if its prompt goes on from that example's tokens."""
        drafts = list[tuple[list[int], list[float], list[Answer]]]()
        encode, dropped, left = self.lm.answer_tokens, 0, conversation.trained[::-1]
        for turn, prompt, written in self._format.answers(conversation):
            answer, before = continued(encode, prompt, written), self._prompt_ids(prompt)
            if drafts and before[: len(drafts[-1][0])] == drafts[-1][0]:
                before = before[len(drafts[-1][0]) :]
            else:
                drafts.append(([], [], []))
                room = self.max_prompt_tokens(self.reserved or len(answer))
                before, dropped = self._fitted(before, room)
            ids, weights, answers = drafts[-1]
            answers.append((len(ids) + len(before), turn.message["content"] or written))
            ids += before + answer
            weights += [0.0] * len(before) + self._weights(turn, written, answer)
            left.pop()
            if dropped or len(ids) >= self.max_length:
                break
        if drafts[1:]:
            note(_SPLIT)
        examples = [self._example(*draft) for draft in drafts]
        later = (conversation.turns[place].message["content"] for place in left)
        examples[-1].dropped += dropped + sum(len(encode(text)) for text in later)
        return examples

    def _weights(self, turn: Turn, written: str, ids: list[int]) -> list[float]:
        """A token that ends in an untrained range has no weight."""
        weights = [turn.weight] * len(ids)
        if turn.untrained:
            start = max(written.find(turn.message["content"]), 0)
            encoded = self.tokenizer(written, add_special_tokens=False, return_offsets_mapping=True)
            ends = [end - start for _, end in encoded["offset_mapping"]]
            # In its context, the answer's first word may have a token more or less.
            ends = ([0] * len(ids) + ends)[-len(ids) :]
            for part in turn.untrained:
                first, last = bisect(ends, part.start), bisect(ends, part.stop)
                weights[first:last] = [0.0] * (last - first)
        return weights

    def _prompt_ids(self, prompt: str) -> list[int]:
        ids = self.lm.answer_tokens(prompt)
        return ids if ids[:1] == self._start else self._start + ids

    def _fitted(self, ids: list[int], max_tokens: int) -> tuple[list[int], int]:
        """Return the tokens that fit, and how many were dropped from the middle."""
        over, head = max(len(ids) - max_tokens, 0), max_tokens // 4
        return ids[:head] + ids[head + over :], over

    def _example(self, ids: list[int], weights: list[float], answers: list[Answer]) -> Example:
        if not (kept := [n for n, weight in enumerate(weights[: self.max_length]) if n and weight]):
            raise BadRow(f"no answer has any weight within data.max_length, {self.max_length}.")
        end, accepted = kept[-1] + 1, [text for start, text in answers if start <= kept[-1]][-1:]
        trained = zip(ids[kept[0] : end], weights[kept[0] : end], strict=True)
        targets = [self._instead.get(x, x) if weight else IGNORED for x, weight in trained]
        last = next(n for n in reversed(range(len(ids))) if weights[n])
        example = Example(ids[:end], targets, last - kept[-1], accepted=accepted)
        return replace(example, weights=weights[kept[0] : end] if {*weights} - {0, 1} else None)

    def stops(self) -> list[int]:
        return self.end + self._stops

    def asked(self, row: Row) -> Conversation:
        """Return the conversation without its last answer."""
        conversation = self._conversation(row)
        if conversation.messages[-1]["role"] == "assistant":
            conversation.turns.pop()
        if not conversation.turns:
            raise BadRow("there is nothing to answer.")
        return conversation

    def encode_prompt(self, row: Row, max_tokens: int) -> list[int]:
        asked = self.asked(row)
        prompt = self._format.render(asked.messages, asked.options, prompt=True)
        ids, dropped = self._fitted(self._prompt_ids(prompt), max_tokens)
        self.shortened += dropped > 0
        return ids
