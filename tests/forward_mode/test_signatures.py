"""Each rule means what torch's operator means, over its whole signature."""

import random

import pytest
import torch
import torch.nn.functional as F

from tests.forward_mode.test_models import assert_matches_backprop
from torch_subucb._forward_mode import attention


def leaves(*shapes):
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


def check(pick, func, params, **arguments):
    """With a random number of the arguments by position."""
    count = pick.randint(0, arguments.pop("positional", len(arguments)))
    values, named = list(arguments.values())[:count], dict(list(arguments.items())[count:])
    assert_matches_backprop(lambda: func(*values, **named).sin().sum(), params, tolerance=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_attention(seed, monkeypatch):
    pick = random.Random(seed)
    monkeypatch.setattr(attention, "_FEWEST", pick.choice([1, 2**20]))
    monkeypatch.setattr(attention, "_PER_QUERY", 2)
    (queries, keys), shared = pick.choices([1, 4, 7], k=2), pick.choice([1, 2, 4])
    causal, learnt = pick.random() < 0.5, pick.random() < 0.3
    lead, width = ((2,), 5) if causal else (pick.choice([(), (2,), (3, 2)]), pick.choice([3, 5]))
    q, k, v = params = leaves(
        (*lead, 4, queries, 5), (*lead, shared, keys, 5), (*lead, shared, keys, width)
    )
    shape = pick.choice(
        [(queries, keys), (1, keys), (*lead, 1, queries, keys), (*lead, 4, 1, keys)]
    )
    allowed = (torch.rand(shape) < 0.7).index_fill(-1, torch.tensor(0), True)
    mask = pick.choice(
        [None, allowed, torch.randn(shape).double().masked_fill(~allowed, -torch.inf)]
    )
    if learnt and not causal:  # torch takes both only in its fused kernel
        params = [*params, mask := leaves(shape)[0]]
    if causal and torch.__version__ >= "2.16":  # and later in none
        mask = None
    options = {"attn_mask": mask, "dropout_p": 0.0, "is_causal": causal}
    options |= {"scale": pick.choice([None, 0.3]), "enable_gqa": shared < 4}
    check(
        pick,
        F.scaled_dot_product_attention,
        params,
        query=q,
        key=k,
        value=v,
        **options,
        positional=6,
    )


@pytest.mark.parametrize("seed", range(24))
def test_cross_entropy(seed):
    pick = random.Random(seed)
    (z,) = leaves(pick.choice([(6, 4), (6, 4), (3, 4, 2)]))
    options = {"weight": pick.choice([None, None, torch.rand(4).double()]), "size_average": None}
    options |= {"ignore_index": pick.choice([-100, 1]), "reduce": None}
    options |= {"reduction": pick.choice(["mean", "sum", "none"])}
    target = torch.randint(4, z[:, 0].shape)
    smoothing = pick.choice([0.0, 0.0, 0.2])
    check(pick, F.cross_entropy, [z], input=z, target=target, **options, label_smoothing=smoothing)


@pytest.mark.parametrize("seed", range(12))
def test_layers(seed):
    pick = random.Random(seed)
    lead = pick.choice([(), (3,), (2, 3)])
    x, w, b, m, gain = params = leaves((*lead, 4), (5, 4), pick.choice([(5,), (1,)]), (3, 4), (4,))
    check(pick, F.linear, params, input=x, weight=w, bias=pick.choice([None, b]))
    check(pick, F.linear, params, input=x, weight=gain)
    scales = pick.choice([{}, {"beta": 0.5, "alpha": 2}])
    check(pick, torch.addmm, params, input=b, mat1=m, mat2=w.detach().T, **scales, positional=3)
    check(pick, torch.matmul, params, input=x, other=torch.nn.Parameter(w.detach().T, False))
    ids, padding = torch.randint(5, (*lead, 6)), pick.choice([None, 1, -1])
    check(pick, F.embedding, params, input=ids, weight=w, padding_idx=padding)
    weight, bias = (pick.choice([None, gain, gain.detach()]) for _ in range(2))
    shape = x.shape[-2:] if weight is bias is None else (4,)
    check(
        pick,
        F.layer_norm,
        params,
        input=x,
        normalized_shape=shape,
        weight=weight,
        bias=bias,
        eps=0.1,
    )


@pytest.mark.parametrize("seed", range(12))
def test_elementwise(seed):
    pick = random.Random(seed)
    x, y = params = leaves((3, 4), pick.choice([(), (4,), (2, 3, 4)]))
    other = pick.choice([y, y.detach(), 2, 0.5, torch.arange(4)])
    check(pick, torch.add, params, input=x, other=other, alpha=pick.choice([1, 3]), positional=2)
    check(pick, torch.add, params, input=x, other=other)
    check(pick, torch.mul, params, input=x, other=other)
    check(pick, torch.pow, params, input=x, exponent=pick.choice([2, 2.0, 3]))
    check(pick, F.gelu, params, input=x, approximate=pick.choice(["none", "tanh"]), positional=1)
    check(pick, F.softmax, params, input=x, dim=pick.choice([0, -1]))
    inplace, training = pick.random() < 0.5, pick.random() < 0.7
    check(pick, lambda **own: F.silu(x * 2, **own), params, inplace=inplace, positional=0)
    options = {"p": pick.choice([0.0, 0.3]), "training": training, "inplace": inplace}
    check(pick, lambda *rest, **own: F.dropout(x * 2, *rest, **own), params, **options)
    check(pick, torch.cdist, params, x1=x, x2=torch.randn(2, 4).double(), p=pick.choice([1.0, 2.0]))


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(x, factor=1.0):
        return (x * factor).tanh()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(inputs[0])
        ctx.factor = inputs[1]

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.factor / (ctx.saved_tensors[0] * ctx.factor).cosh() ** 2, None


@pytest.mark.filterwarnings("ignore:`Scale` has no `jvp`")
@pytest.mark.parametrize("seed", range(3))
def test_a_function_s_keywords(seed):
    pick, (x,) = random.Random(seed), leaves((3, 4))
    check(pick, lambda *a, **k: Scale.apply(*a, **k), [x], x=x, factor=3.0)
