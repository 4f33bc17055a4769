"""Build the file's tokenizer, which gives the ids that llama.cpp's gives."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import Any

import transformers
from gguf import TokenType
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers
from tokenizers.processors import TemplateProcessing

from . import GgufError

_LEAD, _SPACES = r"[^\r\n\p{L}\p{N}]?", r"\s*[\r\n]+|\s+(?!\S)|\s+"
_ENDINGS = "'s|'t|'re|'ve|'m|'ll|'d"
_GPT2 = _ENDINGS + r"| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)"
_WORD = rf"(?i:{_ENDINGS})|{_LEAD}\p{{L}}+"
# llama.cpp knows the case of ASCII letters alone.
_UPPER, _LOWER = r"[\p{L}\p{M}&&[^a-z]]", r"[\p{L}\p{M}&&[^A-Z]]"
_CASED = f"{_LEAD}{_UPPER}*{_LOWER}+{{0}}|{_LEAD}{_UPPER}+{_LOWER}*{{0}}"


def _pattern(word: str, digits: int, after_signs: str = "") -> list[str]:
    return [rf"{word}|\p{{N}}{{1,{digits}}}| ?[^\s\p{{L}}\p{{N}}]+[\r\n{after_signs}]*|{_SPACES}"]


# By `tokenizer.ggml.pre`: the patterns that split a text in turn, before any merge.
_WHOLE_WORDS = {  # these take a word that is a token as it is, and begin with a start token
    "llama3 llama-v3 llama-bpe falcon3": _pattern(_WORD, 3),
    "tekken pixtral": _pattern(_CASED.replace("{0}", ""), 1, "/"),
}
_MERGED_WORDS = {
    "qwen2 deepseek-r1-qwen": _pattern(_WORD, 1),
    "qwen35": [
        rf"(?i:{_ENDINGS})|{_LEAD}[\p{{L}}\p{{M}}]+|\p{{N}}"
        rf"| ?[^\s\p{{L}}\p{{M}}\p{{N}}]+[\r\n]*|{_SPACES}"
    ],
    "dbrx smaug-bpe": _pattern(_WORD, 3),
    "gpt-4o": _pattern(_CASED.replace("{0}", f"(?i:{_ENDINGS})?"), 3, "/"),
    "smollm starcoder refact command-r": [r"\p{N}", _GPT2],
    "gpt-2 phi-2 mpt olmo": [_GPT2],
    "default": [r"[\p{P}\$\+<=>\^~\|]+", _GPT2, r"\p{N}+", "[0-9]{3}"],
}
_TYPES = {"model": str, "pre": str, "normalizer.nfc": bool, "metaspace.prepend_scheme": str}
_TYPES |= dict.fromkeys(("add_bos_token", "add_eos_token", "add_space_prefix"), bool)
_TYPES |= {f"{x}_token_id": int for x in ("unknown", "bos", "eos", "padding", "eot", "eom")}
_ITEM_TYPES = {"tokens": str, "merges": str, "scores": float, "token_type": int}
_IGNORED = re.compile(
    r"\w+_token_ids?|add_(sep|padding|unknown)_token|remove_extra_whitespaces|token_type_count"
    r"|clean\w+|suppress_tokens"
)
_LONGEST = 2**12  # characters in a token
_STOPS = "<|eot_id|> <|eom_id|> <|im_end|> <|end|> <end_of_turn> <|endoftext|> <|end_of_text|> </s>"
_STOPS += " <eos> <turn|> <|tool_response>"
_CHATML = (
    "{% for m in messages %}{{ '<|im_start|>' + m.role + '\n' + m.content + '<|im_end|>\n' }}"
    "{% endfor %}{% if add_generation_prompt %}{{ '<|im_start|>assistant\n' }}{% endif %}"
)
_NO_SCORES = (
    "The file's tokens all have one score, so llama.cpp splits some words otherwise than the model "
    "learnt, and than we do. Convert the model again with its tokenizer.model."
)
_NAMED = "The file's chat template is only the name {!r:.60}, which llama-server cannot run."


def _keys(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the tokenizer's keys, once their types and lengths are known to be right."""
    prefix = "tokenizer.ggml."
    keys = {key.removeprefix(prefix): x for key, x in metadata.items() if key.startswith(prefix)}
    if not (tokens := keys.get("tokens")):
        raise GgufError(f"The file lacks {prefix}tokens.")
    for name, value in keys.items():
        if name in _ITEM_TYPES:
            is_right = isinstance(value, list) and {*map(type, value[:1])} <= {_ITEM_TYPES[name]}
            is_right = is_right and (name == "merges" or len(value) == len(tokens))
        else:
            is_right = isinstance(value, _TYPES.get(name, object))
        if not is_right:
            raise GgufError(f"The file is damaged: {prefix}{name} has the wrong type or length.")
    return keys


def special_ids(metadata: Mapping[str, Any]) -> dict[str, int]:
    keys = _keys(metadata)
    usual = {"unk": 0, "bos": 1, "eos": 2} if keys.get("model") == "llama" else {}
    names = {"unk": "unknown", "bos": "bos", "eos": "eos", "pad": "padding"}
    ids = {short: keys.get(f"{name}_token_id", usual.get(short)) for short, name in names.items()}
    return {name: n for name, n in ids.items() if n is not None and 0 <= n < len(keys["tokens"])}


def stop_ids(metadata: Mapping[str, Any]) -> list[int]:
    """Return the tokens at which llama.cpp stops writing."""
    keys = _keys(metadata)
    names = set(_STOPS.split())
    if "<|tool_response>" in keys["tokens"]:  # to Gemma 4, </s> is ordinary text
        names.remove("</s>")
    ids = [special_ids(metadata).get("eos"), keys.get("eot_token_id"), keys.get("eom_token_id")]
    ids += [n for n, token in enumerate(keys["tokens"]) if token in names]
    if beyond := [n for n in ids if n is not None and not 0 <= n < len(keys["tokens"])]:
        raise GgufError(f"The file is damaged: there is no token {beyond[0]} to end a turn.")
    return [n for n in dict.fromkeys(ids) if n is not None]


def _adds_start(keys: dict[str, Any]) -> bool:
    is_usual = keys.get("model") == "llama" or keys.get("pre") in " ".join(_WHOLE_WORDS).split()
    return keys.get("model") == "gemma4" or keys.get("add_bos_token", is_usual)


def _merges(keys: dict[str, Any], vocabulary: dict[str, int]) -> list[tuple[str, str]]:
    if "merges" not in keys:
        raise GgufError("The file lacks tokenizer.ggml.merges.")
    if keys.get("metaspace.prepend_scheme", "never") != "never":
        raise GgufError("tokenizer.ggml.metaspace.prepend_scheme is not supported with merges.")
    pairs = ((x[: (cut := x.find(" ", 1))], x[cut + 1 :]) for x in keys["merges"])
    return [(a, b) for a, b in pairs if a in vocabulary and b in vocabulary and a + b in vocabulary]


def _byte_level(keys: dict[str, Any], vocabulary: dict[str, int]) -> Tokenizer:
    pre, kinds = keys.get("pre") or "default", _WHOLE_WORDS | _MERGED_WORDS
    if (kind := next((names for names in kinds if pre in names.split()), None)) is None:
        raise GgufError(f"tokenizer.ggml.pre is {pre!r}. These are known: {' '.join(kinds)}.")
    merges = _merges(keys, vocabulary)
    core = Tokenizer(models.BPE(vocabulary, merges, ignore_merges=kind in _WHOLE_WORDS))
    splits = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in kinds[kind]]
    as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.pre_tokenizer = pre_tokenizers.Sequence([*splits, as_bytes])
    core.decoder = decoders.ByteLevel()
    core.normalizer = normalizers.NFC() if keys.get("normalizer.nfc") else None
    return core


def _sentencepiece(keys: dict[str, Any], vocabulary: dict[str, int]) -> Tokenizer:
    """The pair that makes the best token merges first. In a tie, a token grows from the left."""
    scores = keys.get("scores") or [0.0] * len(keys["tokens"])
    if len(set(scores)) == 1:
        warnings.warn(_NO_SCORES, RuntimeWarning, stacklevel=1)
    ranked = sorted(
        (-scores[n], -cut, token[:cut], token[cut:])
        for token, n in vocabulary.items()
        for cut in range(1, len(token))
        if token[:cut] in vocabulary and token[cut:] in vocabulary
    )
    has_prefix = keys.get("add_space_prefix", True)
    return _on_characters(vocabulary, [x[2:] for x in ranked], has_prefix=has_prefix)


def _gemma4(keys: dict[str, Any], vocabulary: dict[str, int]) -> Tokenizer:
    core = _on_characters(vocabulary, _merges(keys, vocabulary), has_prefix=False)
    core.pre_tokenizer = pre_tokenizers.Split(Regex(r"\n+"), "isolated")
    return core


def _on_characters(vocabulary: dict[str, int], merges: list[Any], *, has_prefix: bool) -> Tokenizer:
    """Return SentencePiece's kind of BPE: a space is ▁, and an unknown character is its bytes."""
    core = Tokenizer(models.BPE(vocabulary, merges, byte_fallback=True))
    before: list[Any] = [normalizers.Replace(" ", "▁")]
    after = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    if has_prefix:
        before.insert(0, normalizers.Prepend("▁"))
        after.append(decoders.Strip(" ", 1, 0))
    core.normalizer, core.decoder = normalizers.Sequence(before), decoders.Sequence(after)
    return core


_BUILDERS = {"gpt2": _byte_level, "llama": _sentencepiece, "gemma4": _gemma4}


def tokenizer_of(metadata: Mapping[str, Any]) -> Any:
    keys = _keys(metadata)
    if keys.get("model") not in _BUILDERS:
        known = ", ".join(_BUILDERS)
        raise GgufError(f"tokenizer.ggml.model is {keys.get('model')!r}. These are known: {known}.")
    unread = keys.keys() - _TYPES.keys() - _ITEM_TYPES.keys()
    if unknown := [f"tokenizer.ggml.{key}" for key in unread if not _IGNORED.fullmatch(key)]:
        raise GgufError(f"The key {unknown[0]!r} may change the tokens, and is not known.")
    tokens = [token or f"[EMPTY_{n}]" for n, token in enumerate(keys["tokens"])]
    if max(map(len, tokens)) > _LONGEST:
        raise GgufError(f"The file is damaged: a token has over {_LONGEST:,} characters.")
    core = _BUILDERS[keys["model"]](keys, {token: n for n, token in enumerate(tokens)})

    strips = re.search("phi-?3", str(metadata.get("general.name")).lower()) is not None
    kinds = dict(enumerate(keys.get("token_type", ())))
    kinds |= dict.fromkeys(stop_ids(metadata), TokenType.CONTROL)
    whole = (TokenType.UNKNOWN, TokenType.CONTROL, TokenType.USER_DEFINED)
    added = {
        n: AddedToken(
            tokens[n],
            normalized=False,
            special=kind != TokenType.USER_DEFINED,
            rstrip=strips and tokens[n] not in ("<unk>", "<s>", "<|endoftext|>"),
        )
        for n, kind in kinds.items()
        if kind in whole
    }
    core.add_tokens(list(added.values()))
    ids, keys["add_bos_token"] = special_ids(metadata), _adds_start(keys)
    ends = {
        name: ids[name] for name in ("bos", "eos") if keys.get(f"add_{name}_token") and name in ids
    }
    single = [name for name in ("bos", "$A", "eos") if name == "$A" or name in ends]
    core.post_processor = TemplateProcessing(
        single=single,
        pair=[*single, "$B"],
        special_tokens=[{"id": x, "ids": [n], "tokens": [tokens[n]]} for x, n in ends.items()],
    )
    named = {f"{name}_token": added[n] for name, n in ids.items() if n in added}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, **named)
    tokenizer.chat_template = templates_of(metadata)
    return tokenizer


def templates_of(metadata: Mapping[str, Any]) -> str | dict[str, str] | None:
    """Return the chat template that llama-server runs, and the one for tools if there is one.

    Where the server begins every prompt with the start token, these do too.
    """
    keys, bos = _keys(metadata), special_ids(metadata).get("bos")
    start = keys["tokens"][bos] if _adds_start(keys) and bos is not None else ""
    usual, tools = (str(metadata.get(f"tokenizer.chat_template{x}", "")) for x in ("", ".tool_use"))
    if usual in ("", "chatml"):
        usual = tools or (usual and _CHATML)
    if usual and "{" not in usual:
        warnings.warn(_NAMED.format(usual), RuntimeWarning, stacklevel=2)
        usual = ""
    found = {}
    for name, source in {"default": usual, "tool_use": tools}.items():
        lacks_start = source and "bos_token" not in source and start not in source
        found[name] = "{{ bos_token }}" + source if lacks_start else source
    return found if usual and tools else found["default"] or None
