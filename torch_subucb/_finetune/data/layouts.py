"""Recognise the usual layouts of data, and fill in the task's settings that a config leaves out."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..config import GENERATING, Config
from ..errors import UsageError
from .conversations import CONVERSATIONS, NO_MEDIA, SYSTEMS, holds_turns
from .literals import structured
from .records import Row, column_key

_TEXTS = ("text", "sentence", "content", "review", "sms", "tweet", "comment_text")
_PAIRS = (
    ("sentence1", "sentence2"),
    ("premise", "hypothesis"),
    ("question1", "question2"),
    ("question", "sentence"),
    ("text1", "text2"),
)
_ANSWERS = (
    ("prompt", "completion"),
    ("prompt", "response"),
    ("question", "answer"),
    ("question", "response"),
    ("input", "output"),
    ("source", "target"),
    ("document", "summary"),
    ("text", "summary"),
    ("dialogue", "summary"),
    ("article", "highlights"),
)
_TAGS = ("ner_tags", "tags", "labels", "label", "ner", "upos", "pos_tags")
_MEDIA = ("image", "images", "video", "videos", "audio", "audios")
_CHAT_SIZES = {"data.max_length": 1024, "train.batch_size": 4}
Settings = dict[str, Any]


class _Layout:
    """It holds what the first rows show."""

    def __init__(self, config: Config, rows: Sequence[Row], chats: bool) -> None:
        self.task, self.given, self.rows = config.task, config.given, rows
        self.name = config.data.name or config.data.train
        templates = {"task.prompt", "task.completion"}
        self.chats = chats and not templates & config.given
        self.is_served = config.model.quantize == "gguf"
        self.columns = dict.fromkeys(key for row in rows for key in row.cells if key)
        cells = [(key, value) for row in rows for key, value in row.cells.items()]
        self.listed = {key for key, value in cells if isinstance(value, list)}
        self.turns = {key for key, value in cells if holds_turns(value)}
        spelt = {key for key, value in cells if isinstance(structured(value), list)}
        self.listed |= spelt.difference(["prompt"]) | self.turns
        self.label = (
            self.task.label if "task.label" in self.given else self.first("label", "labels")
        )

    def first(self, *names: str, among: Collection[str] | None = None) -> str | None:
        return next((x for x in names if x in (self.columns if among is None else among)), None)

    def settings(self) -> Settings:
        task, kind = self.task, self.task.kind if "task.kind" in self.given else self._kind()
        if self.is_served and "task.kind" not in self.given and self._needs_head(kind):
            return self._without_head(kind)
        settings: Settings = {"task.kind": kind}
        if kind == "tagging":
            tags = self.first(*_TAGS, among=self.listed) or task.label
            return settings | {"task.tokens": self._words() or task.tokens, "task.label": tags}
        if kind in ("chat", "completion", "preference"):
            self._refuse_media()
            asks = self.chats and self.first("prompt", "question", "instruction", "input")
            chats = kind == "chat" or (kind == "preference" and bool(asks or self._is_chat()))
            if chats:
                settings["task.messages"] = self.first(*CONVERSATIONS) or task.messages
                settings["task.turns"] = kind == "preference"
            settings |= self._completion(kind, bare=chats)
            return settings | (_CHAT_SIZES if chats else {})
        scores = self.first("score") if kind == "regression" else None
        settings |= self._texts(pairs=kind != "text" and not task.label_words)
        return settings | {"task.label": self.label or scores or task.label}

    def _needs_head(self, kind: str) -> bool:
        return kind not in (*GENERATING, "choice") and not self.task.label_words

    def _without_head(self, kind: str) -> Settings:
        """llama.cpp cannot serve a new head, so a GGUF file learns to answer with the label."""
        if kind != "classification":
            raise UsageError(
                f"{self.name} calls for a new head, which llama.cpp cannot serve. Set "
                f"task.kind={kind} to train one for `predict` alone, or task.prompt and "
                "task.completion to learn the answers as text."
            )
        prompt = "\n".join(self._texts(pairs=True).values())
        found = _templates(prompt, self.label, space=not self.chats) | {"task.score_answers": True}
        return found | {"task.kind": "chat" if self.chats else "completion"}

    def _words(self) -> str | None:
        named = [column_key(self.task.tokens)] if "task.tokens" in self.given else []
        return self.first(*named, "tokens", "words", among=self.listed)

    def _is_chat(self) -> bool:
        return bool(self.turns or self.first(*SYSTEMS, "history", "tools"))

    def _kind(self) -> str:
        if self.task.options:
            return "choice"
        if not self.task.label_words and (kind := self._further_kind()):
            return kind
        if self.label is not None or self.task.label_words:
            return "multi-label" if column_key(self.label) in self.listed else "classification"
        if "task.messages" in self.given or self.listed.intersection([*CONVERSATIONS, "prompt"]):
            return "chat"
        if "task.completion" in self.given or self._completion("completion"):
            return self._writing_kind()
        if "score" in self.columns:
            return "regression"
        if "text" in self.columns.keys() <= {"text", "id", "idx", "url", "title", "meta", "source"}:
            return "text"
        self._refuse_media()
        raise UsageError(self._unknown())

    def _writing_kind(self) -> str:
        """A chat model is served through its template, so that is how it learns."""
        return "chat" if self.chats or self._is_chat() else "completion"

    def _further_kind(self) -> str | None:
        if self._words() and ("task.label" in self.given or self.first(*_TAGS, among=self.listed)):
            return "tagging"
        if {"chosen", "rejected"} <= self.columns.keys() or "task.rejected" in self.given:
            return "preference"
        verdict = self.first("kto_tag", "label")
        if verdict and "task.label" not in self.given and (self.turns or self.first("completion")):
            values = {str(row.cells.get(verdict)).lower() for row in self.rows}
            if verdict == "kto_tag" or values <= {"true", "false", "0", "1"}:
                raise UsageError(
                    f"{self.name} marks each answer as good or bad in `{verdict}`. TRL's "
                    "KTOTrainer trains on that: see torch_subucb.integrations.transformers."
                    "forward_only. To train on all the answers instead, set task.kind="
                    f"{'chat' if self.turns else 'completion'}."
                )
        return None

    def _refuse_media(self) -> None:
        for name in _MEDIA:
            if any(structured(row.cells.get(name)) for row in self.rows):
                raise UsageError(f"{self.name} has media. {NO_MEDIA.format(f'column `{name}`')}")

    def _unknown(self) -> str:
        texts = [
            f"{key}.{inner}" if inner else key
            for key, cell in self.rows[0].cells.items()
            for inner, value in (cell.items() if isinstance(cell, Mapping) else [("", cell)])
            if isinstance(value, str) and (key + inner).isidentifier()
        ]
        way = "task.prompt and task.completion"
        if len(texts) > 1:
            way = f"task.prompt='{{{texts[0]}}}' task.completion=' {{{texts[1]}}}'"
        return (
            f"{self.name} has the columns {', '.join(self.columns)}, and no `label`. To learn one "
            f"text from another, set {way}. For classes, set task.label, and for plain text, "
            "task.kind=text. If those are no column names, give some: data.columns=[label,text]. "
            "The layouts that need no settings are in docs/data.md#layouts."
        )

    def _completion(self, kind: str, *, bare: bool = False) -> Settings:
        """A `bare` prompt is a user's turn, which needs no words around its fields."""
        prefers = kind == "preference"
        extras = [name for name in ("input", "context") if name in self.columns]
        context = "{context}\n" if "context" in self.columns else ""
        answer = "chosen" if prefers else self.first("output", "response")
        if "instruction" in self.columns and (answer or self.task.is_rewarded):
            if bare:
                prompt = "\n".join(f"{{{name}}}" for name in ("instruction", *extras))
            else:
                titles = zip(("Input", "Context"), extras, strict=False)
                lines = "".join(f"{title}: {{{name}}}\n" for title, name in titles)
                prompt = f"Instruction: {{instruction}}\n{lines}Response:"
            return _templates(prompt, answer, space=not bare)
        if {"context", "question", "answers"} <= self.columns.keys():
            prompt = "{context}\n{question}" if bare else "{context}\nQuestion: {question}\nAnswer:"
            found = _templates(prompt, "answers.text[0]", space=not bare)
            return found | {"task.answers": "answers.text"}
        pairs: list[tuple[str, str | None]] = list(_ANSWERS)
        if prefers or self.task.is_rewarded:
            pairs += [
                (name, answer if prefers else None) for name in ("prompt", "question", "input")
            ]
        for first, second in pairs[::-1] if prefers else pairs:
            if first in self.columns and (second is None or second in self.columns):
                if bare or (first == "prompt" and second != "response"):
                    return _templates(f"{context}{{{first}}}", second, space=False)
                cue = "answer" if second in ("chosen", None) else str(second)
                return _templates(f"{context}{first.title()}: {{{first}}}\n{cue.title()}:", second)
        return _templates("{prompt}", "chosen", space=False) if prefers else {}

    def _texts(self, *, pairs: bool) -> Settings:
        for first, second in _PAIRS if pairs and "text" not in self.columns else ():
            if first in self.columns and second in self.columns:
                return {"task.prompt": f"{{{first}}}", "task.pair": f"{{{second}}}"}
        return {"task.prompt": f"{{{self.first(*_TEXTS) or 'text'}}}"}


def _templates(prompt: str, answer: str | None, *, space: bool = True) -> Settings:
    found, lead = {"task.prompt": prompt}, " " if space else ""
    if answer is not None:
        found["task.completion"] = f"{lead}{{{answer}}}"
    if answer == "chosen":
        found["task.rejected"] = f"{lead}{{rejected}}"
    return found


def recognise(config: Config, rows: Sequence[Row], *, chats: bool) -> Settings:
    """Set what the config left out, where the data calls for something else. Returns that."""
    settings, chosen = _Layout(config, rows, chats).settings(), Settings()
    if "task.prompt" in config.given:
        settings.pop("task.pair", None)
    if "task.completion" in config.given:
        settings.pop("task.answers", None)
    for key, value in settings.items():
        section, name = key.split(".")
        if key not in config.given and getattr(getattr(config, section), name) != value:
            setattr(getattr(config, section), name, chosen.setdefault(key, value))
    return chosen
