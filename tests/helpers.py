"""Small models, and plain references to compare with."""

from contextlib import contextmanager

import peft
import torch
import transformers as hf
from torch import nn
from torch.nn.utils import parameters_to_vector

from torch_subucb._hooks.model import Model
from torch_subucb._hooks.options import Options
from torch_subucb._hooks.replay import Replay
from torch_subucb._hooks.surveyor import Surveyor
from torch_subucb._ranks import Ranks

VOCABULARY = 50
_SIZES = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
_ENCODER = {**_SIZES, "intermediate_size": 32}
_DECODER = {**_ENCODER, "num_key_value_heads": 1, "tie_word_embeddings": True}
_EXPERTS = {**_DECODER, "num_experts_per_tok": 2}
ARCHITECTURES = {
    "bert": (hf.AutoModelForSequenceClassification, _ENCODER),
    "roberta": (hf.AutoModelForMaskedLM, _ENCODER),
    "gpt2": (hf.AutoModelForCausalLM, {"n_embd": 16, "n_layer": 2, "n_head": 2}),
    "opt": (hf.AutoModelForCausalLM, {**_SIZES, "ffn_dim": 32}),
    "llama": (hf.AutoModelForCausalLM, _DECODER),
    "qwen2": (hf.AutoModelForCausalLM, _DECODER),
    "qwen3": (hf.AutoModelForCausalLM, {**_DECODER, "head_dim": 8}),
    "mixtral": (hf.AutoModelForCausalLM, {**_EXPERTS, "num_local_experts": 4}),
    "qwen3_moe": (
        hf.AutoModelForCausalLM,
        {**_EXPERTS, "num_experts": 4, "moe_intermediate_size": 8},
    ),
    "t5": (
        hf.AutoModelForSeq2SeqLM,
        {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 2, "decoder_start_token_id": 0},
    ),
}


def language_model(name, **changes):
    auto, sizes = ARCHITECTURES[name]
    settings = {"vocab_size": VOCABULARY, "pad_token_id": 0, **sizes, **changes}
    kernels = {key: settings.pop(key) for key in list(settings) if key.endswith("_implementation")}
    return auto.from_config(hf.AutoConfig.for_model(name, **settings), **kernels).eval()


def with_lora(model, **options):
    return peft.get_peft_model(model, peft.LoraConfig(r=2, **options)).eval()


def token_batch(name, seed=0, size=4, length=7):
    """Padded sequences that count upwards, with labels that can be learnt."""
    stream = torch.Generator().manual_seed(seed)
    start = torch.randint(3, 7, (size, 1), generator=stream)
    mask = torch.arange(length) < torch.randint(4, length + 1, (size, 1), generator=stream)
    ids = (start + torch.arange(length)) * mask
    labels = start[:, 0] % 2 if name == "bert" else ids.masked_fill(~mask, -100)
    return {"input_ids": ids, "attention_mask": mask.long(), "labels": labels}


def mlp(dtype=torch.float32):
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1)).to(dtype)


def regression(model, seed=0, size=16):
    """A closure on one batch of a noisy linear relation."""
    stream = torch.Generator().manual_seed(seed)
    x = torch.randn(size, 5, generator=stream)
    y = x @ torch.linspace(-1, 1, 5)[:, None] + 0.05 * torch.randn(size, 1, generator=stream)
    dtype = next(model.parameters()).dtype
    return lambda: (model(x.to(dtype)).double() - y).square().mean()


def trainable(model):
    return [param for param in model.parameters() if param.requires_grad]


def flat(params):
    params = params.parameters() if isinstance(params, nn.Module) else params
    return parameters_to_vector([param.detach().double().contiguous() for param in params])


def gradient(closure, params):
    loss = closure()
    return loss.detach(), flat(torch.autograd.grad(loss, params, materialize_grads=True))


def as_matrix(directions, params):
    """`Directions` written out as a (count, d) float64 matrix."""
    rows = torch.zeros(directions.count, 0, dtype=torch.float64)
    for index, param in params.items():
        block = torch.zeros(directions.count, param.numel(), dtype=torch.float64)
        piece = directions.pieces.get(index)
        for term, owner in enumerate(piece.owners if piece else ()):
            parts = [tensor[term].double() for tensor in piece.tensors]
            block[owner] += parts[0] if len(parts) == 1 else torch.outer(*parts).flatten()
        rows = torch.cat([rows, block], dim=1)
    return rows


def assert_identical(a, b):
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        a, b = list(a.values()), [b[key] for key in a]
    if isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_identical(x, y)
    elif isinstance(a, torch.Tensor):
        assert a.dtype == b.dtype
        assert torch.equal(a, b)
    else:
        assert a == b


def examples(name, seed, size):
    batch = token_batch(name, seed, size)
    return [{key: value[row] for key, value in batch.items()} for row in range(size)]


def replay_of(closure, params):
    return Replay(closure, dict(enumerate(params)), Model(), Ranks(False, torch.device("cpu")))


@contextmanager
def observed(closure, params, **options):
    """A step's first pass, with `options` for its survey."""
    with replay_of(closure, params) as replay, torch.no_grad():
        yield Surveyor(Options(**options)).observe(replay, list(replay.params))
