"""`nn.MultiheadAttention` trains as the same weights in `nn.Linear` do."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_subucb import SubspaceUCB


class Twin(nn.Module):
    batch_first = True

    def __init__(self, stock):
        super().__init__()
        self.qkv, self.out_proj = nn.Linear(16, 48), stock.out_proj
        self.qkv.weight, self.qkv.bias = stock.in_proj_weight, stock.in_proj_bias

    def forward(self, *inputs, **_):
        q, k, v = (
            self.qkv(x).chunk(3, -1)[n].unflatten(-1, (2, 8)).transpose(1, 2)
            for n, x in enumerate(inputs)
        )
        mixed = F.scaled_dot_product_attention(q, k, v)
        return self.out_proj(mixed.transpose(1, 2).flatten(2)), None


class Model(nn.Module):
    """Its label lies in a token that only attention can bring to the one that the head reads."""

    def __init__(self, cross):
        super().__init__()
        self.embed, self.position = nn.Embedding(4, 16), nn.Parameter(torch.randn(4, 16))
        kind = nn.TransformerDecoderLayer if cross else nn.TransformerEncoderLayer
        self.layer, self.head = kind(16, 2, 32, 0.0, batch_first=True), nn.Linear(16, 4)

    def forward(self, ids):
        x = self.embed(ids) + self.position
        inputs = (x[:, :2], x) if isinstance(self.layer, nn.TransformerDecoderLayer) else (x,)
        return F.cross_entropy(self.head(self.layer(*inputs)[:, 0]), ids[:, -1])


def train(cross, twin):
    torch.manual_seed(0)
    model = Model(cross)
    for name, module in list(model.layer.named_children()):
        if twin and isinstance(module, nn.MultiheadAttention):
            setattr(model.layer, name, Twin(module))
    optimizer = SubspaceUCB(model.parameters(), seed=0)
    *batches, held_out = torch.randint(4, (41, 32, 4), generator=torch.Generator().manual_seed(0))
    for ids in batches:
        optimizer.step(lambda ids=ids: model(ids))
    return model(held_out).item(), optimizer.describe().trained


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("cross", [False, True])
def test_it_learns_as_its_twin_does(cross):
    (loss, trained), (expected, twins) = train(cross, twin=False), train(cross, twin=True)
    assert len(trained) == len(twins)
    assert loss < min(expected + 0.1, 0.3)


def test_its_output_projection_can_be_chosen():
    model, ids = Model(cross=False), torch.randint(4, (8, 4))
    found = SubspaceUCB(model.parameters(), layers="out_proj").describe(lambda: model(ids))
    assert "layer.self_attn.out_proj.weight" in found.trained
    assert "layer.linear1.weight" not in found.trained
