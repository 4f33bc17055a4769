"""It is the model that llama.cpp runs: as it loads, with an adapter, and merged."""

import numpy as np
import peft
import pytest
import torch

from tests.gguf_files.common import (
    TEXTS,
    judged_ids,
    judged_logits,
    needs_llama_cpp,
    run,
    vocabulary,
    write,
)
from torch_subucb import add_lora, linear_targets, load_gguf, save_gguf

pytestmark = needs_llama_cpp
TEXT, FACTORS = TEXTS[0] + TEXTS[3], np.linspace(1, 8, 8)
LONG = {".rope.scaling.original_context_length": 64, ".rope.scaling.attn_factor": 1.2}
WINDOW = {".attention.sliding_window": 4}
LINEAR = {".rope.scaling.type": "linear", ".rope.scaling.factor": 4.0}
MODELS = {
    "llama": ("llama", {".rope.freq_base": 500.0, **WINDOW}, {}),
    "llama 3.1": ("llama", {}, {"rope_freqs.weight": FACTORS}),
    "mistral3": ("mistral3", LINEAR, {}),
    "qwen2": ("qwen2", {}, {}),
    "qwen3, YaRN": ("qwen3", LONG | LINEAR | {".rope.scaling.type": "yarn"}, {}),
    "gemma": ("gemma", {}, {}),
    "gemma2": (
        "gemma2",
        WINDOW | {".attn_logit_softcapping": 2.0, ".final_logit_softcapping": 3.0},
        {},
    ),
    "gemma3": ("gemma3", WINDOW | LINEAR | {".rope.freq_base": 1e6}, {}),
    "phi3": (
        "phi3",
        LONG
        | WINDOW
        | {".rope.dimension_count": 12, ".context_length": 1024}
        | {".rope.scaling.original_context_length": 512},
        {"rope_factors_long.weight": FACTORS[:6], "rope_factors_short.weight": np.ones(6)},
    ),
}


def error(model, tokenizer, path, *options):
    with torch.no_grad():
        ours = model(**tokenizer(TEXT, return_tensors="pt")).logits[0, -1].numpy()
    return np.linalg.norm(ours - judged_logits(path, TEXT, *options)) / np.linalg.norm(ours)


def adapted(model):
    patterns = {
        "rank_pattern": {"o_proj": 2},
        "alpha_pattern": {"down_proj": 3},
        "use_rslora": True,
    }
    config = peft.LoraConfig(
        target_modules=linear_targets(model), lora_alpha=1, init_lora_weights=False, **patterns
    )
    return add_lora(model, config)


@pytest.mark.parametrize("name", MODELS)
def test_logits(tmp_path, name):
    base = write(tmp_path / "base.gguf", *MODELS[name], blocks=6 if name == "gemma3" else 2)
    model, tokenizer = load_gguf(base)
    assert error(model, tokenizer, base) < 3e-3
    save_gguf(model := adapted(model), tmp_path / "adapter.gguf")
    save_gguf(model, tmp_path / "merged.gguf", merge=True)
    assert error(model, tokenizer, base) > 0.05
    assert error(model, tokenizer, base, "--lora", tmp_path / "adapter.gguf") < 3e-3
    assert error(model, tokenizer, tmp_path / "merged.gguf") < 3e-3


@pytest.mark.parametrize("mix", ["Q4_K_M", "Q3_K_M"])
def test_mixed_types(tmp_path, mix):
    """llama.cpp rounds a quantised layer's inputs to 8 bits."""
    run(
        "llama-quantize",
        write(tmp_path / "f32.gguf", width=256),
        base := tmp_path / "base.gguf",
        mix,
        1,
    )
    model, tokenizer = load_gguf(base)
    assert error(model, tokenizer, base) < 0.04
    save_gguf(model := adapted(model), tmp_path / "adapter.gguf")
    assert error(model, tokenizer, base, "--lora", tmp_path / "adapter.gguf") < 0.04


def test_ollamas_gemma_3_is_the_text_model_that_the_converter_would_write(tmp_path):
    words = {key: x + x[-1:] for key, x in vocabulary("llama").items() if isinstance(x, list)}
    shared = WINDOW | {".context_length": 2**17}
    own = shared | words | {".attention.layer_norm_rms_epsilon": None, ".vision.block_count": 27}
    own |= {".mm.tokens_per_image": 256, "tokenizer.ggml.add_padding_token": False}
    tower = {"v.patch_embedding.weight": np.ones((4, 4)), "mm.mm_soft_emb_norm.weight": np.ones(4)}
    model, tokenizer = load_gguf(write(tmp_path / "sha256-01", "gemma3", own, tower, blocks=6))
    usual = shared | LINEAR | {".rope.scaling.factor": 8.0, ".rope.freq_base": 1e6}
    usual[".attention.layer_norm_rms_epsilon"] = 1e-6
    base = write(tmp_path / "base.gguf", "gemma3", usual, blocks=6)
    assert error(model, tokenizer, base, "-c", 256) < 3e-3
    save_gguf(model := adapted(model), tmp_path / "merged.gguf", merge=True)
    assert error(model, tokenizer, tmp_path / "merged.gguf", "-c", 256) < 3e-3


PRES = ["llama-bpe", "tekken", "qwen2", "qwen35", "dbrx", "gpt-4o", "smollm", "gpt-2", None]
TOKENIZERS = [("gpt2", {"tokenizer.ggml.pre": pre}) for pre in PRES] + [
    ("llama", {}),
    ("llama", {"tokenizer.ggml.add_space_prefix": False}),  # as Gemma has it
    ("llama", {"general.name": "Phi-3 mini", "tokenizer.ggml.add_bos_token": False}),
]


@pytest.mark.parametrize(("kind", "keys"), TOKENIZERS, ids=str)
def test_token_ids(tmp_path, kind, keys):
    path = write(tmp_path / "base.gguf", keys=keys, tokenizer=kind, blocks=1)
    tokenizer, text = load_gguf(path)[1], "".join(TEXTS) + "<think>Hi"
    assert tokenizer.encode(text) == judged_ids(path, text)
    assert tokenizer.decode(tokenizer.encode(TEXTS[1]), skip_special_tokens=True) == TEXTS[1]
