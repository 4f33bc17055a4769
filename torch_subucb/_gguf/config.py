"""Turn a file's keys into transformers' config. A key that is not known is refused."""

from __future__ import annotations

from typing import Any

import transformers
from huggingface_hub.errors import StrictDataclassError

from . import GgufError
from .architectures import Architecture, Settings, architecture_of
from .file import File
from .keys import Keys
from .rope import rope_of
from .tokenizer import special_ids


def config_of(file: File) -> Any:
    architecture, keys = architecture_of(file), Keys(file)
    settings = _shared(keys, architecture)
    settings |= architecture.settings(keys, settings)
    keys.finish()
    if rotated := [key for key in file.metadata if "hadamard" in key]:
        raise GgufError(f"{file.path}: the key {rotated[0]!r} is not supported.")
    try:
        return transformers.AutoConfig.for_model(**settings)
    except StrictDataclassError as error:
        cause = error.__cause__ or error
        raise GgufError(f"{file.path}: its keys do not fit one another. {cause}") from None


def _shared(keys: Keys, architecture: Architecture) -> Settings:
    """Return the settings that every architecture has."""
    tensors, ids = keys.file.tensors, special_ids(keys.file.metadata)
    if "token_embd.weight" not in tensors:
        raise GgufError(f"{keys.file.path} lacks the tensor token_embd.weight.")
    words, tokens = (
        tensors["token_embd.weight"].shape[0],
        keys.file.metadata["tokenizer.ggml.tokens"],
    )
    if len(tokens) > words:
        raise GgufError(f"{keys.file.path} has {len(tokens)} tokens, but embeds only {words}.")
    width, heads = keys.count("embedding_length"), keys.count("attention.head_count")
    size, context = keys.count("attention.key_length", width // heads), keys.count("context_length")
    turned = keys.count("rope.dimension_count", size) if architecture.turns_part else size
    keys.allow(size, "attention.value_length", "rope.dimension_count")
    rope = rope_of(keys, context, turned // 2)
    if turned < size:
        rope["partial_rotary_factor"] = turned / size
    settings: Settings = {
        "model_type": architecture.model_type,
        "vocab_size": words,
        "tie_word_embeddings": "output.weight" not in tensors,
        "hidden_size": width,
        "num_hidden_layers": keys.count("block_count"),
        "num_attention_heads": heads,
        "head_dim": size,
        "rms_norm_eps": keys.number("attention.layer_norm_rms_epsilon"),
        "max_position_embeddings": context,
        "rope_parameters": rope,
        **{f"{kind}_token_id": ids.get(kind) for kind in ("bos", "eos", "pad")},
    }
    if not architecture.varies:
        settings["intermediate_size"] = keys.count("feed_forward_length")
        settings["num_key_value_heads"] = keys.count("attention.head_count_kv", heads)
        if heads % settings["num_key_value_heads"]:
            raise keys.error("attention.head_count_kv", "does not divide the count of heads")
    return settings
