"""Blocks unpack rightly, stay packed, and a bad file says what is wrong with it."""

import copy
import pickle
import struct
from pathlib import Path

import gguf
import numpy as np
import peft
import pytest
import torch

from tests.gguf_files.common import write
from torch_subucb import SubspaceUCB, add_lora, linear_targets, load_gguf, save_gguf
from torch_subucb._gguf import export
from torch_subucb._gguf.blocks import UNPACK, Blocks, unpack
from torch_subucb._gguf.file import locate

IDS = torch.arange(8, 40).view(2, 16)


def with_lora(model, **options):
    return add_lora(model, peft.LoraConfig(target_modules=linear_targets(model), **options))


@pytest.mark.parametrize("kind", [*UNPACK, gguf.GGMLQuantizationType.IQ4_NL], ids=lambda x: x.name)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_any_bytes_unpack_as_the_gguf_package_has_it(kind):
    rows = torch.randint(256, (5, 3 * gguf.GGML_QUANT_SIZES[kind][1]), dtype=torch.uint8)
    expected = torch.from_numpy(gguf.dequantize(rows.numpy(), kind))
    torch.testing.assert_close(unpack(rows, kind), expected, equal_nan=True)


@pytest.mark.parametrize("kind", ["F16", "BF16", "Q8_0"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_weights_are_the_files_own_bytes(tmp_path, kind, dtype):
    exact = load_gguf(write(tmp_path / "exact.gguf"))[0](IDS).logits
    model = load_gguf(path := write(tmp_path / "base.gguf", kind=kind), dtype)[0]
    assert (logits := model(IDS).logits).dtype == dtype
    assert (logits - exact).norm() < 0.04 * exact.norm()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(IDS).logits, logits)
    head = gguf.GGUFReader(path, "r+").get_tensor(0)
    head.data[:] = 0  # the embedding, which is the head too
    assert not model(IDS).logits.any()


def test_a_plain_loop_learns_as_on_the_unpacked_weights(tmp_path):
    def gain(*, packed):
        model = load_gguf(write(tmp_path / "base.gguf", kind="Q4_0"))[0]
        for layer in () if packed else model.modules():
            if isinstance(layer, torch.nn.Linear | torch.nn.Embedding):
                layer.weight = torch.nn.Parameter(layer.weight.dequantize(), requires_grad=False)
        torch.manual_seed(0)
        optimizer, before = SubspaceUCB((model := with_lora(model)).parameters()), None
        for step in range(6):
            ids = IDS.roll(step, 1)
            before = before or model(IDS, labels=IDS).loss.item()
            optimizer.step(lambda: model(ids, labels=ids).loss)  # noqa: B023
        return before - model(IDS, labels=IDS).loss.item()

    assert gain(packed=True) == pytest.approx(gain(packed=False), rel=0.02)


def test_a_split_file_opens_from_its_first_part_here_or_on_the_hub(tmp_path, monkeypatch):
    whole = load_gguf(write(tmp_path / "whole.gguf"))[0](IDS).logits
    write(tmp_path / "m.gguf", split_max_tensors=8)
    first, second, third = sorted(tmp_path.glob("m-*"))
    assert torch.equal(load_gguf(first)[0](IDS).logits, whole)

    asked = []

    def download(repository, file, *, revision):
        asked.append((repository, file, revision))
        return tmp_path / file

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    assert torch.equal(load_gguf(f"owner/model/{first.name}")[0](IDS).logits, whole)
    assert asked == [("owner/model", x.name, None) for x in (first, second, third)]
    assert locate(f"owner/model/{first.name}", "v2") == first
    assert [x[2] for x in asked[3:]] == ["v2"] * 3

    with pytest.raises(ValueError, match=f"not the first part.*{first.name}"):
        load_gguf(second)
    third.unlink()
    with pytest.raises(ValueError, match=f"{third.name} is missing"):
        load_gguf(first)
    with pytest.raises(ValueError, match="one of several parts"):
        load_gguf(first.rename(tmp_path / "renamed.gguf"))


@pytest.mark.parametrize(
    ("keys", "tensors", "cause"),
    [
        ({"general.architecture": "novel"}, {}, "architecture 'novel'"),
        ({"general.type": "adapter"}, {}, "holds no model"),
        ({".expert_count": 8}, {}, "llama.expert_count"),
        ({".attention.value_length": 8}, {}, "value_length"),
        ({".rope.scaling.type": "novel"}, {}, "rope.scaling.type 'novel'"),
        ({".block_count": None}, {}, "lacks 'block_count'"),
        ({"tokenizer.ggml.model": "rwkv"}, {}, "'rwkv'"),
        ({"tokenizer.ggml.model": "gpt2", "tokenizer.ggml.pre": "novel"}, {}, "pre is 'novel'"),
        ({"tokenizer.ggml.normalizer.nfc": True}, {}, "normalizer.nfc"),
        ({}, {"blk.0.attn_q_norm.weight": np.ones(16)}, "attn_q_norm"),
        ({}, {"blk.1.ffn_up.weight": None}, "lacks the tensor blk.1.ffn_up"),
        ({}, {"output_norm.weight": np.ones(3)}, r"shape \(3,\)"),
    ],
)
def test_what_would_be_another_model_is_refused(tmp_path, keys, tensors, cause):
    with pytest.raises(ValueError, match=cause):
        load_gguf(write(tmp_path / "base.gguf", keys=keys, tensors=tensors))


def test_a_damaged_file_is_refused(tmp_path):
    data = (path := write(tmp_path / "base.gguf")).read_bytes()
    kind = data.index(b"output_norm.weight") + len("output_norm.weight") + 12
    faults = {data[:size]: "truncated" for size in (0, 10, 100, 5000, kind, len(data) - 64)}
    faults[b"<html>" + data] = "not a GGUF file"
    faults[data[:4] + struct.pack(">I", 3) + data[8:]] = "Little-endian"
    faults[data[:kind] + struct.pack("<I", 999) + data[kind + 4 :]] = "unknown type 999"
    faults[data[:kind] + struct.pack("<I", 26) + data[kind + 4 :]] = "type I32"
    for content, cause in faults.items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            load_gguf(path)


def test_merging_copies_the_rest_and_stays_small(tmp_path):
    base = write(tmp_path / "base.gguf", keys={"general.note": "kept"}, kind="Q4_0", blocks=4)
    model = with_lora(
        load_gguf(base)[0], init_lora_weights=False, layers_to_transform=[2, 3], lora_alpha=1
    )
    save_gguf(model, tmp_path / "merged.gguf", merge=True)
    old, new = (gguf.GGUFReader(tmp_path / f"{name}.gguf") for name in ("base", "merged"))
    assert {k: x.contents() for k, x in old.fields.items()} == {
        k: x.contents() for k, x in new.fields.items()
    }
    changed = [
        b
        for a, b in zip(old.tensors, new.tensors, strict=True)
        if a.data.tobytes() != b.data.tobytes()
    ]
    assert len(changed) == 14
    assert {x.tensor_type.name for x in changed} == {"Q8_0", "Q5_1"}
    assert (tmp_path / "merged.gguf").stat().st_size <= export.GROWTH * base.stat().st_size
    merged, trained = load_gguf(tmp_path / "merged.gguf")[0](IDS).logits, model(IDS).logits
    with model.disable_adapter():
        assert (merged - trained).norm() < (model(IDS).logits - trained).norm() / 2


def test_what_cannot_be_written_is_refused(tmp_path):
    base = write(tmp_path / "base.gguf")
    with pytest.raises(ValueError, match="base's own file"):
        save_gguf(with_lora(load_gguf(base)[0]), base, merge=True)
    with pytest.raises(ValueError, match=r"not `model\.norm"):
        save_gguf(with_lora(load_gguf(base)[0], modules_to_save=["model.norm"]), Path("unused"))


def test_moving_a_model_moves_its_packed_bytes(tmp_path, monkeypatch):
    model, moved = load_gguf(write(tmp_path / "base.gguf", kind="Q8_0"))[0], []
    monkeypatch.setattr(Blocks, "to", lambda x, _: moved.append(copy.copy(x)) or moved[-1])
    model.to(torch.float64)
    assert model.lm_head.weight is model.get_input_embeddings().weight
    assert all(x.matrices[0] in moved for x in model.parameters() if x.ndim == 2)
