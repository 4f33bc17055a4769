"""Heads, layouts and layers of every kind learn on the usual path."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from torch import nn

from tests.helpers import with_lora
from torch_subucb import SubspaceUCB

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WORDS = 16
SIZES = {
    "vocab_size": WORDS,
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "initializer_range": 0.1,
}


def llama(kind=hf.LlamaForCausalLM, **changes):
    return kind(hf.LlamaConfig(**SIZES | changes, pad_token_id=0))


def bert(kind, **changes):
    return kind(hf.BertConfig(**SIZES | changes))


def chains(size):
    """Each token fixes the next."""
    return (torch.randint(WORDS - 1, (size, 1)) + 4 * torch.arange(5)) % (WORDS - 1) + 1


def next_token(model, x):
    return model(x, labels=x).loss


def packed(model, x):
    places, row = torch.arange(5).repeat(len(x))[None], x.view(1, -1)
    labels = row.masked_fill(places == 0, -100)
    return model(row, position_ids=places, labels=labels, use_cache=False).loss


def log_probs(model, x):
    return model(x).logits[:, :-1].log_softmax(2).gather(2, x[:, 1:, None]).sum((1, 2))


def preference(model, x):
    pairs = torch.cat([x, x.flip(1)])
    with torch.no_grad(), model.disable_adapter():
        reference = log_probs(model, pairs)
    chosen, rejected = (log_probs(model, pairs) - reference).chunk(2)
    return -F.logsigmoid(chosen - rejected).mean()


def focal(model, x):
    logp = model(x).logits.log_softmax(1).gather(1, x[:, -1:] % 4)
    return -((1 - logp.exp()) ** 2 * logp).mean()


def choices(model, x):
    options = torch.stack([x // 2 + 1, x // 2 + 8], dim=1)
    right = x[:, 0] % 2
    options[right == 1] = options[right == 1].flip(1)
    return model(options, labels=1 - right).loss


def spans(model, x):
    return model(x, start_positions=x.argmax(1), end_positions=x.argmin(1)).loss


def contrast(embed_first, embed_second, x):
    x = x.unique(dim=0)
    first, second = F.normalize(embed_first(x[:, :2])), F.normalize(embed_second(x[:, 2:]))
    return F.cross_entropy(10 * first @ second.T, torch.arange(len(x)))


def one_tower(model, x):
    def embed(ids):
        return model(ids).last_hidden_state.mean(1)

    return contrast(embed, embed, x)


def towers():
    models = [bert(hf.BertModel), bert(hf.BertModel, hidden_size=48, num_hidden_layers=1)]
    return nn.ModuleList([*models, nn.Linear(32, 12), nn.Linear(48, 12)])


def two_towers(model, x):
    def embed(n):
        return lambda ids: model[2 + n](model[n](ids).last_hidden_state.mean(1))

    return contrast(embed(0), embed(1), x)


def convolutions():
    layers = [nn.Conv1d(8, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(48, 4)]
    return nn.ModuleList([nn.Embedding(WORDS, 8), nn.Sequential(*layers)])


EVERY_LAYER = {"target_modules": "all-linear"}
CASES = {
    "packed rows": (llama, packed),
    "preferences": (lambda: with_lora(llama(), **EVERY_LAYER), preference),
    "a head on every token": (
        lambda: with_lora(
            llama(hf.LlamaForSequenceClassification, num_labels=4), task_type="SEQ_CLS"
        ),
        focal,
    ),
    "tagging": (
        lambda: bert(hf.BertForTokenClassification, num_labels=3),
        lambda model, x: model(x, labels=x % 3).loss,
    ),
    "multiple choice": (lambda: bert(hf.BertForMultipleChoice), choices),
    "answer spans": (lambda: bert(hf.BertForQuestionAnswering), spans),
    "in-batch negatives": (lambda: bert(hf.BertModel), one_tower),
    "two towers": (towers, two_towers),
    "Conv1D": (lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**SIZES)), next_token),
    "BLOOM": (lambda: hf.BloomForCausalLM(hf.BloomConfig(**SIZES)), next_token),
    "Falcon's x @ W.T": (lambda: hf.FalconForCausalLM(hf.FalconConfig(**SIZES)), next_token),
    "DoRA": (
        lambda: with_lora(llama(initializer_range=0.3), **EVERY_LAYER, use_dora=True),
        next_token,
    ),
    "convolutions": (
        convolutions,
        lambda model, x: F.cross_entropy(model[1](model[0](x).mT), x[:, 0] % 4),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_keeps_up_with_backprop(case):
    warnings.filterwarnings("ignore", "The head is the only linear layer")  # of the convolutions
    build, loss = CASES[case]
    model, batches, held_out = build().eval(), [chains(16) for _ in range(33)], chains(64)
    start, control = loss(model, held_out).item(), copy.deepcopy(model)
    optimizer = SubspaceUCB(model.parameters())
    adamw = torch.optim.AdamW(control.parameters(), 3e-3)
    for x in batches:
        optimizer.step(lambda: loss(model, x))  # noqa: B023
        adamw.zero_grad()
        loss(control, x).backward()
        adamw.step()
    gain = start - loss(control, held_out).item()
    assert gain > 0.1 * start
    assert start - loss(model, held_out).item() > 0.7 * gain
