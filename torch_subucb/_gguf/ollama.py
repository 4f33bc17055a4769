"""Adapt Ollama's Gemma 3 files, which llama.cpp does not load as they are.

They hold the vision tower too, and leave out keys that Ollama's own code supplies.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

TOWER = ("v.", "mm.")  # the names of its tensors begin so
_OWN_KEYS = ("gemma3.vision.", "gemma3.mm.", "gemma3.rope.global.", "gemma3.rope.local.")
_LONG = 2**17  # the context of the sizes that scale RoPE
_TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}"
    "{% if m.role == 'system' %}{{ raise_exception('Gemma has no system turns.') }}{% endif %}"
    "{{ '<start_of_turn>' + ('model' if m.role == 'assistant' else 'user') + '\n' }}"
    "{{ m.content | trim }}{{ '<end_of_turn>\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '<start_of_turn>model\n' }}{% endif %}"
)


def is_ollamas(metadata: Mapping[str, Any]) -> bool:
    return any(key.startswith(_OWN_KEYS) for key in metadata)


def as_llama_cpp(metadata: Mapping[str, Any], words: int) -> dict[str, Any]:
    """Return the keys of the text model alone, whose embedding has so many `words`."""
    found = {
        "gemma3.attention.layer_norm_rms_epsilon": 1e-6,
        "gemma3.rope.freq_base": metadata.get("gemma3.rope.global.freq_base", 1e6),
        "gemma3.rope.freq_base_swa": metadata.get("gemma3.rope.local.freq_base", 1e4),
    }
    if metadata.get("gemma3.context_length") == _LONG:
        found |= {"gemma3.rope.scaling.type": "linear", "gemma3.rope.scaling.factor": 8.0}
    found |= {key: value for key, value in metadata.items() if not key.startswith(_OWN_KEYS)}
    for key in ("tokenizer.ggml.tokens", "tokenizer.ggml.scores", "tokenizer.ggml.token_type"):
        if isinstance(found.get(key), list) and len(found[key]) > words:  # the picture's token
            found[key] = found[key][:words]
    if isinstance(tokens := found.get("tokenizer.ggml.tokens"), list) and "<end_of_turn>" in tokens:
        found.setdefault("tokenizer.chat_template", _TEMPLATE)
    return found
