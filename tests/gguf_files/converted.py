"""Tiny random checkpoints, and the GGUF files that llama.cpp's own converter makes of them.

Run as a script, it converts each folder that it is given. That needs a process of its own, since
the converter brings its own `gguf` package.
"""

import runpy
import sys
from pathlib import Path

import sentencepiece
import torch
import transformers
from tokenizers import AddedToken, Tokenizer, decoders, models, normalizers, pre_tokenizers

SIZES = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 4}
SIZES |= {"num_attention_heads": 4, "num_key_value_heads": 2, "max_position_embeddings": 256}
YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 16.0, "beta_fast": 32.0, "beta_slow": 1.0}
YARN |= {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.3}
YARN |= {"original_max_position_embeddings": 16}
QWEN35 = {"head_dim": 32, "linear_key_head_dim": 16, "linear_value_head_dim": 16}
QWEN35 |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4}
QWEN35 |= {"rope_parameters": {"rope_type": "default", "mrope_section": [2, 1, 1]}}
GEMMA4 = {"head_dim": 16, "global_head_dim": 32, "sliding_window": 4, "num_hidden_layers": 6}
GEMMA4 |= {"layer_types": ["sliding_attention", "full_attention"] * 3}
GEMMA4 |= {"final_logit_softcapping": 3.0}
SMALL_GEMMA4 = {"hidden_size_per_layer_input": 32, "num_kv_shared_layers": 2}
SMALL_GEMMA4 |= {"use_double_wide_mlp": True}
LARGE_GEMMA4 = {"hidden_size_per_layer_input": 0, "attention_k_eq_v": True}
LARGE_GEMMA4 |= {"num_global_key_value_heads": 1}
GEMMA4_EXPERTS = {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2}
GEMMA4_EXPERTS |= {"moe_intermediate_size": 32}
GRANITE = {"attention_multiplier": 0.1, "embedding_multiplier": 3.0, "residual_multiplier": 0.5}
GRANITE |= {"logits_scaling": 2.0, "tie_word_embeddings": True}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}

# By name: transformers' model type, llama.cpp's name for the tokenizer's split, and settings.
CHECKPOINTS = {
    "qwen2.5": ("qwen2", "qwen2", {}),
    "qwen3": ("qwen3", "qwen2", {"head_dim": 32, "tie_word_embeddings": True}),
    "mistral": ("mistral", None, {}),
    "ministral3": ("ministral3", "tekken", {"head_dim": 32, "rope_parameters": YARN}),
    "qwen3-moe": ("qwen3_moe", "qwen2", EXPERTS | {"norm_topk_prob": True}),
    "qwen3.5": ("qwen3_5_text", "qwen35", QWEN35),
    "qwen3.5-unfused": ("qwen3_5_text", "qwen35", QWEN35),  # as earlier converters wrote it
    "gemma4-small": ("gemma4_text", None, GEMMA4 | SMALL_GEMMA4),
    "gemma4-large": ("gemma4_text", None, GEMMA4 | LARGE_GEMMA4),
    "gemma4-moe": ("gemma4_text", None, GEMMA4 | LARGE_GEMMA4 | GEMMA4_EXPERTS),
    "smollm3": ("smollm3", "smaug-bpe", {}),
    "granite": ("granite", "refact", GRANITE),
}


def _tokenizer(name):
    from tests.gguf_files.common import CHAT, SPECIALS, vocabulary

    kind, pre, _ = CHECKPOINTS[name]
    keys = vocabulary("gpt2" if pre else "llama")
    ids = {token: n for n, token in enumerate(keys["tokenizer.ggml.tokens"])}
    if pre:
        merges = [tuple(merge.split(" ")) for merge in keys["tokenizer.ggml.merges"]]
        core = Tokenizer(models.BPE(ids, merges))
        core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(), decoders.ByteLevel()
        core.normalizer = normalizers.NFC() if kind.startswith("qwen") else None
    else:
        cuts = ((x[:n], x[n:]) for x in ids for n in range(1, len(x)))
        merges = [(a, b) for a, b in cuts if a in ids and b in ids]
        core = Tokenizer(models.BPE(ids, merges, byte_fallback=True))
        core.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    core.add_special_tokens([AddedToken(x, normalized=False) for x in SPECIALS])
    named = {"unk_token": "<unk>", "bos_token": "<s>", "eos_token": "<|im_end|>"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, chat_template=CHAT, **named)


def _sentencepiece(folder):
    """Mistral ships a `tokenizer.model`, from which the converter takes the tokens' scores."""
    from tests.gguf_files.common import CHAT, TEXTS

    folder.mkdir()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(TEXTS[:4]),
        model_prefix=folder / "tokenizer",
        model_type="bpe",
        vocab_size=400,
        byte_fallback=True,
        normalization_rule_name="identity",
        minloglevel=2,
    )
    return transformers.LlamaTokenizer.from_pretrained(folder, chat_template=CHAT)


@torch.no_grad()
def save_checkpoint(folder):
    """Norms and other vectors are moved off their initial values, so that a wrong one shows."""
    tokenizer = _sentencepiece(folder) if folder.name == "mistral" else _tokenizer(folder.name)
    tokenizer.save_pretrained(folder)
    kind, _, settings = CHECKPOINTS[folder.name]
    settings = SIZES | settings | {"vocab_size": len(tokenizer), "initializer_range": 0.1}
    settings |= {"bos_token_id": 1, "eos_token_id": tokenizer.eos_token_id, "pad_token_id": None}
    if kind == "gemma4_text":
        settings["vocab_size_per_layer_input"] = len(tokenizer)
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **settings)
    model = transformers.AutoModelForCausalLM.from_config(config)
    for x in model.state_dict().values():
        if x.ndim == 1:
            x += torch.randn_like(x) / 8
    model.save_pretrained(folder)


def _convert(source, folder):
    """The converter knows a split by a hash of real tokens, so it is told that of these."""
    from conversion.base import TextModel
    from conversion.qwen import Qwen3_5TextModel

    TextModel.get_vocab_base_pre = lambda *_: CHECKPOINTS[folder.name][1]
    if folder.name.endswith("unfused"):
        Qwen3_5TextModel._SHARED_INPUT_MERGES = ()
    sys.argv = ["", str(folder), "--outtype", "f32", "--outfile", f"{folder}.gguf"]
    sys.argv += ["--no-mtp"] if folder.name.startswith("qwen3.5") else []
    runpy.run_path(str(source / "convert_hf_to_gguf.py"), run_name="__main__")


if __name__ == "__main__":
    source, *folders = map(Path, sys.argv[1:])
    sys.path[:0] = [str(source), str(source / "gguf-py")]
    for folder in folders:
        _convert(source, folder)
