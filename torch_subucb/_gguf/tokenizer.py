"""The file's tokenizer, which gives the ids that llama.cpp's gives."""

from __future__ import annotations

import re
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
    "dbrx smaug-bpe": _pattern(_WORD, 3),
    "gpt-4o": _pattern(_CASED.replace("{0}", f"(?i:{_ENDINGS})?"), 3, "/"),
    "smollm starcoder refact command-r": [r"\p{N}", _GPT2],
    "gpt-2 phi-2 mpt olmo": [_GPT2],
    "default": [r"[\p{P}\$\+<=>\^~\|]+", _GPT2, r"\p{N}+", "[0-9]{3}"],
}
_READ = "model pre tokens scores token_type merges add_bos_token add_eos_token add_space_prefix"
_IGNORED = re.compile(
    r"\w+_token_id|add_sep_token|remove_extra_whitespaces|token_type_count|clean\w+"
)
_STOPS = "<|eot_id|> <|eom_id|> <|im_end|> <|end|> <end_of_turn> <|endoftext|> <|end_of_text|> </s>"


def _keys(metadata: Mapping[str, Any]) -> dict[str, Any]:
    prefix = "tokenizer.ggml."
    return {key.removeprefix(prefix): x for key, x in metadata.items() if key.startswith(prefix)}


def special_ids(metadata: Mapping[str, Any]) -> dict[str, int]:
    keys = _keys(metadata)
    usual = {"unk": 0, "bos": 1, "eos": 2} if keys.get("model") == "llama" else {}
    names = {"unk": "unknown", "bos": "bos", "eos": "eos", "pad": "padding"}
    ids = {short: keys.get(f"{name}_token_id", usual.get(short)) for short, name in names.items()}
    return {name: n for name, n in ids.items() if n is not None and 0 <= n < len(keys["tokens"])}


def stop_ids(metadata: Mapping[str, Any]) -> list[int]:
    """The tokens at which llama.cpp stops writing."""
    keys, names = _keys(metadata), set(_STOPS.split())
    ids = [special_ids(metadata).get("eos"), keys.get("eot_token_id"), keys.get("eom_token_id")]
    ids += [n for n, token in enumerate(keys["tokens"]) if token in names]
    return [n for n in dict.fromkeys(ids) if n is not None]


def _byte_level(keys: dict[str, Any], vocabulary: dict[str, int]) -> Tokenizer:
    pre, kinds = keys.get("pre") or "default", _WHOLE_WORDS | _MERGED_WORDS
    if (kind := next((names for names in kinds if pre in names.split()), None)) is None:
        raise GgufError(f"tokenizer.ggml.pre is {pre!r}. These are known: {' '.join(kinds)}.")
    pairs = ((x[: (cut := x.find(" ", 1))], x[cut + 1 :]) for x in keys["merges"])
    merges = [
        (a, b) for a, b in pairs if a in vocabulary and b in vocabulary and a + b in vocabulary
    ]
    core = Tokenizer(models.BPE(vocabulary, merges, ignore_merges=kind in _WHOLE_WORDS))
    splits = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in kinds[kind]]
    as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.pre_tokenizer = pre_tokenizers.Sequence([*splits, as_bytes])
    core.decoder = decoders.ByteLevel()
    keys.setdefault("add_bos_token", kind in _WHOLE_WORDS)
    return core


def _sentencepiece(keys: dict[str, Any], vocabulary: dict[str, int]) -> Tokenizer:
    """The pair that makes the best token merges first. In a tie, a token grows from the left."""
    scores = keys.get("scores") or [0.0] * len(keys["tokens"])
    ranked = sorted(
        (-scores[n], -cut, token[:cut], token[cut:])
        for token, n in vocabulary.items()
        for cut in range(1, len(token))
        if token[:cut] in vocabulary and token[cut:] in vocabulary
    )
    core = Tokenizer(models.BPE(vocabulary, [x[2:] for x in ranked], byte_fallback=True))
    spaces = int(keys.get("add_space_prefix", True))
    before = [normalizers.Prepend("▁")] * spaces
    core.normalizer = normalizers.Sequence([*before, normalizers.Replace(" ", "▁")])
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    core.decoder = decoders.Sequence([*steps, *[decoders.Strip(" ", 1, 0)] * spaces])
    keys.setdefault("add_bos_token", True)
    return core


def tokenizer_of(metadata: Mapping[str, Any]) -> Any:
    keys, builders = _keys(metadata), {"gpt2": _byte_level, "llama": _sentencepiece}
    if keys.get("model") not in builders:
        raise GgufError(f"tokenizer.ggml.model is {keys.get('model')!r}, not gpt2 or llama.")
    for key in (x for x in keys.keys() - _READ.split() if not _IGNORED.fullmatch(x)):
        raise GgufError(
            f"The key {'tokenizer.ggml.' + key!r} may change the tokens, and is not known."
        )
    tokens = [token or f"[EMPTY_{n}]" for n, token in enumerate(keys["tokens"])]
    core = builders[keys["model"]](keys, {token: n for n, token in enumerate(tokens)})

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
    ids = special_ids(metadata)
    ends = {
        name: ids[name] for name in ("bos", "eos") if keys.get(f"add_{name}_token") and name in ids
    }
    single = [*["bos"] * ("bos" in ends), "$A", *["eos"] * ("eos" in ends)]
    core.post_processor = TemplateProcessing(
        single=single,
        pair=[*single, "$B"],
        special_tokens=[{"id": x, "ids": [n], "tokens": [tokens[n]]} for x, n in ends.items()],
    )
    named = {f"{name}_token": added[n] for name, n in ids.items() if n in added}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, **named)
    template = metadata.get("tokenizer.chat_template")
    if (
        template
        and "bos" in ends
        and not ("bos_token" in template or tokens[ids["bos"]] in template)
    ):
        template = "{{ bos_token }}" + template  # a server adds it
    tokenizer.chat_template = template
    return tokenizer
