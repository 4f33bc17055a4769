"""Tokenise text in its context, and a long text without the tokenizer's hundredfold memory."""

from __future__ import annotations

from collections.abc import Callable

PIECE = 2**16  # characters
_CONTEXT = 100
Encode = Callable[[str], list[int]]


def continued(encode: Encode, before: str, text: str) -> list[int]:
    """Return the tokens of `text` after `before`.

    Some tokenizers put a space before a text on its own.
    """
    head, both = encode(before[-_CONTEXT:]), encode(before[-_CONTEXT:] + text)
    return both[len(head) :] if both[: len(head)] == head else encode(text)


def in_pieces(encode: Encode, text: str) -> list[int]:
    """Tokenise a text in pieces that are cut between words. A token that repeats is held once."""
    ids, start, seen = list[int](), 0, dict[int, int]()
    while start < len(text):
        end = start + PIECE
        if end < len(text) and (space := text.rfind(" ", start + 1, end)) > 0:
            end = space
        piece_ids = continued(encode, text[max(start - _CONTEXT, 0) : start], text[start:end])
        ids += map(seen.setdefault, piece_ids, piece_ids)
        start = end
    return ids
