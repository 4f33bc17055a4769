"""Flatten layouts whose records nest their examples or their turns.

Each becomes one record an example, with the columns that such data has on the hub.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from typing import Any

from .literals import DEEPEST, is_too_deep
from .records import Broken, Reading, Records

Record = Mapping[str, Any]


def _squad(article: Record) -> list[Record]:
    return [
        {
            "id": item.get("id"),
            "title": article.get("title"),
            "context": paragraph["context"],
            "question": item["question"],
            "answers": {
                "text": [answer["text"] for answer in item.get("answers", [])],
                "answer_start": [answer.get("answer_start") for answer in item.get("answers", [])],
            },
        }
        for paragraph in article["paragraphs"]
        for item in paragraph["qas"]
    ]


def _multirc(record: Record) -> list[Record]:
    return [
        {
            "paragraph": record["passage"]["text"],
            "question": question["question"],
            "answer": answer["text"],
            "label": answer.get("label"),
        }
        for question in record["passage"]["questions"]
        for answer in question["answers"]
    ]


def _record(record: Record) -> list[Record]:
    text = record["passage"]["text"]
    names = [text[span["start"] : span["end"] + 1] for span in record["passage"]["entities"]]
    return [
        {
            "passage": text,
            "query": item["query"],
            "entities": list(dict.fromkeys(names)),
            "answers": list(dict.fromkeys(answer["text"] for answer in item.get("answers", []))),
        }
        for item in record["qas"]
    ]


def _drop(record: Record) -> list[Record]:
    def spans(answer: Record) -> list[str]:
        date = " ".join(filter(None, map(answer.get("date", {}).get, ("day", "month", "year"))))
        return answer.get("spans") or list(filter(None, [answer.get("number") or date]))

    return [
        {
            "passage": record["passage"],
            "question": item["question"],
            "answers_spans": {"spans": spans(item["answer"])},
        }
        for item in record["qa_pairs"]
    ]


def _gemini_turns(content: Record) -> list[Record]:
    parts, results = list[Record](), list[Record]()
    for part in content["parts"]:
        keys = {key.replace("_", "").lower(): x for key, x in part.items() if x is not None}
        if call := keys.get("functioncall"):
            parts.append(
                {
                    "type": "tool_call",
                    "value": {"name": call["name"], "arguments": call.get("args")},
                }
            )
        elif result := keys.get("functionresponse"):
            text = json.dumps(result["response"], ensure_ascii=False)
            results.append({"role": "tool", "name": result["name"], "content": text})
        else:
            kind = "text" if "text" in keys else "image or file"
            kind = "reasoning" if keys.get("thought") else kind
            parts.append({"type": kind, "text": keys.get("text")})
    if parts:
        results.append({"role": content.get("role") or "user", "content": parts})
    return results


def _gemini(record: dict[str, Any]) -> Record:
    system = record.pop("systemInstruction", None) or record.pop("system_instruction", None)
    contents = [*([system | {"role": "system"}] if system else []), *record.pop("contents")]
    tools = [x for tool in record.get("tools") or () for group in tool.values() for x in group]
    return record | {
        "messages": [x for content in contents for x in _gemini_turns(content)],
        "tools": tools,
    }


def _exchanges(record: dict[str, Any]) -> Record:
    roles = {"system": "system", "input": "user", "output": "assistant"}
    turns = [
        {"role": role, "content": turn[key]}
        for turn in record["conversation"]
        for key, role in roles.items()
        if turn.get(key)
    ]
    return record | {"conversation": turns}


def _openai_preference(record: dict[str, Any]) -> Record:
    chosen, rejected = record.pop("preferred_output"), record.pop("non_preferred_output")
    return record.pop("input") | record | {"chosen": chosen, "rejected": rejected}


def _holds(value: Any, key: str) -> bool:
    """Return whether it is a list of objects that have this key."""
    return isinstance(value, list) and any(isinstance(x, dict) and key in x for x in value[:1])


def _examples(record: Record, wanted: Collection[str]) -> list[Record]:
    """A column that the user's templates name is `wanted` as it stands."""
    free = {key: value for key, value in record.items() if key not in wanted}
    if _holds(free.get("contents"), "parts"):
        return [_gemini(dict(record))]
    if _holds(free.get("conversation"), "output"):
        return [_exchanges(dict(record))]
    if "preferred_output" in free and isinstance(free.get("input"), dict):
        return [_openai_preference(dict(record))]
    passage = record.get("passage")
    if _holds(record.get("paragraphs"), "qas"):
        return _squad(record)
    if isinstance(passage, dict) and "questions" in passage:
        return _multirc(record)
    if isinstance(passage, dict) and "qas" in record:
        return _record(record)
    return _drop(record) if passage is not None and "qa_pairs" in record else [record]


def unnested(records: Records, reading: Reading) -> Records:
    for place, record in records:
        examples: Any
        if not isinstance(record, Broken) and is_too_deep(record):
            record = Broken(f"it is nested over the limit of {DEEPEST} levels")
        try:
            examples = [record] if isinstance(record, Broken) else _examples(record, reading.wanted)
        except (KeyError, TypeError, AttributeError) as error:
            examples = [Broken(f"its nested fields are not in the usual layout ({error!r})")]
        for number, example in enumerate(examples, start=1):
            yield place if len(examples) == 1 else f"{place}, question {number}", example
