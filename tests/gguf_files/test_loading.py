"""Blocks unpack rightly, stay packed, and a bad file says what is wrong with it."""

import copy
import pickle
import random
import struct
from functools import partial
from pathlib import Path

import datasets
import gguf
import numpy as np
import peft
import pytest
import torch
import trl

from tests.gguf_files.common import CHAT, vocabulary, write
from torch_subucb import SubspaceUCB, add_lora, linear_targets, load_gguf, save_gguf
from torch_subucb._gguf import export
from torch_subucb._gguf.blocks import UNPACK, Blocks, unpack
from torch_subucb._gguf.file import locate
from torch_subucb.integrations.trl import ForwardSFTTrainer

IDS = torch.arange(8, 40).view(2, 16)
WORDS = vocabulary("llama")["tokenizer.ggml.tokens"]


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
        ({"tokenizer.ggml.normalizer.lowercase": True}, {}, "normalizer.lowercase"),
        ({".block_count": 10**6}, {}, "block_count' is 1000000, and must be from 1 to 1,024"),
        ({".attention.head_count": 0}, {}, "head_count' is 0"),
        ({".attention.head_count": 3}, {}, "head_count"),
        ({".attention.head_count_kv": [2, 1]}, {}, "differs between blocks"),
        ({".embedding_length": "wide"}, {}, "embedding_length' is 'wide'"),
        ({".rope.freq_base": float("nan")}, {}, "freq_base' is nan"),
        ({"general.alignment": "x"}, {}, "general.alignment is 'x'"),
        ({"tokenizer.ggml.model": "gpt2"}, {}, "lacks tokenizer.ggml.merges"),
        ({"tokenizer.ggml.eot_token_id": 99999}, {}, "no token 99999"),
        ({"tokenizer.ggml.bos_token_id": "one"}, {}, "bos_token_id has the wrong type"),
        ({"tokenizer.ggml.scores": [0.0]}, {}, "scores has the wrong type or length"),
        ({"tokenizer.ggml.tokens": [*WORDS[:-1], "a" * 10**5]}, {}, "a token has over 4,096"),
        ({}, {"token_embd.weight": np.ones((9, 64))}, "embeds only 9"),
        ({}, {"rope_freqs.weight": np.ones(3)}, "rope_freqs.weight has 3 values, not 8"),
        ({}, {"blk.0.ffn_norm.weight": np.zeros(64)}, "ends in zeros"),
        ({".block_count": 1}, {}, "blk.1.attn_k.weight' is not supported"),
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
    offset = data.index(b"blk.1.attn_q.weight") + len("blk.1.attn_q.weight") + 24
    faults[data[:offset] + bytes(8) + data[offset + 8 :]] = "overlaps another tensor"
    faults[data[:-20000] + bytes(20000)] = "ends in zeros"
    faults[data[:8] + struct.pack("<Q", 2**40) + data[16:]] = "claims .* tensors"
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


def test_merging_into_a_base_that_has_changed_is_refused(tmp_path):
    model = with_lora(load_gguf(write(tmp_path / "base.gguf"))[0])
    write(tmp_path / "other.gguf", kind="Q8_0").replace(tmp_path / "base.gguf")
    with pytest.raises(ValueError, match="changed"):
        save_gguf(model, tmp_path / "merged.gguf", merge=True)
    assert not (tmp_path / "merged.gguf").exists()


def test_moving_a_model_moves_its_packed_bytes(tmp_path, monkeypatch):
    model, moved = load_gguf(write(tmp_path / "base.gguf", kind="Q8_0"))[0], []
    monkeypatch.setattr(Blocks, "to", lambda x, _: moved.append(copy.copy(x)) or moved[-1])
    model.to(torch.float64)
    assert model.lm_head.weight is model.get_input_embeddings().weight
    assert all(x.matrices[0] in moved for x in model.parameters() if x.ndim == 2)


def test_no_changed_byte_of_the_header_gives_another_kind_of_error(tmp_path):
    data, stream = (path := write(tmp_path / "base.gguf", blocks=1)).read_bytes(), random.Random(0)
    keys, end = data.index(b"tokenizer.ggml.bos_token_id"), data.rindex(b".weight") + 32
    refused = 0
    for place in stream.sample(range(keys, end), 150):
        path.write_bytes(data[:place] + bytes([stream.randrange(256)]) + data[place + 1 :])
        try:
            load_gguf(path)
        except ValueError:
            refused += 1
    assert refused > 50


def test_a_layer_of_zeros_is_no_damage(tmp_path):
    path = write(tmp_path / "base.gguf", tensors={"blk.1.ffn_down.weight": np.zeros((64, 64))})
    assert load_gguf(path)[0](IDS).logits.isfinite().all()


def test_text_is_composed_where_the_file_says_so(tmp_path):
    for nfc in (True, False):
        path = write(tmp_path / "base.gguf", "qwen2", {"tokenizer.ggml.normalizer.nfc": nfc})
        tokenizer = load_gguf(path)[1]
        assert (tokenizer.encode("e\u0301") == tokenizer.encode("\xe9")) == nfc


def test_tools_get_the_template_that_the_file_has_for_them(tmp_path):
    keys = {"tokenizer.chat_template.tool_use": "{{ tools[0].function.name }}" + CHAT}
    tokenizer = load_gguf(write(tmp_path / "base.gguf", "qwen2", keys))[1]
    render = partial(
        tokenizer.apply_chat_template, [{"role": "user", "content": "Q"}], tokenize=False
    )
    assert render(tools=[{"function": {"name": "find"}}]) == "find" + render()


def test_a_template_that_is_only_a_name(tmp_path):
    def tokenizer(name):
        return load_gguf(write(tmp_path / "x.gguf", "qwen2", {"tokenizer.chat_template": name}))[1]

    text = tokenizer("chatml").apply_chat_template(
        [{"role": "user", "content": "Q"}], tokenize=False
    )
    assert text == "<|im_start|>user\nQ<|im_end|>\n"
    with pytest.warns(RuntimeWarning, match="only the name 'mistral-v7-tekken'"):
        assert tokenizer("mistral-v7-tekken").chat_template is None


def test_an_adapter_from_transformers_own_method_is_saved(tmp_path):
    def saved(add):
        torch.manual_seed(0)
        model = load_gguf(tmp_path / "base.gguf")[0]
        config = peft.LoraConfig(target_modules=["q_proj"], init_lora_weights=False)
        save_gguf(add(model, config) or model, tmp_path / "adapter.gguf")
        return {x.name: x.data.shape for x in gguf.GGUFReader(tmp_path / "adapter.gguf").tensors}

    write(tmp_path / "base.gguf")
    assert saved(lambda model, config: model.add_adapter(config)) == saved(add_lora) != {}


def test_replicating_packed_layers_is_refused(tmp_path):
    with pytest.raises(ValueError, match="layer_replication"):
        with_lora(load_gguf(write(tmp_path / "base.gguf"))[0], layer_replication=[(0, 2)])


def test_a_checkpoint_loads_as_lightning_loads_it(tmp_path):
    model = load_gguf(write(tmp_path / "base.gguf", kind="Q8_0"))[0]
    torch.save(model.state_dict(), tmp_path / "state.pt")
    other = load_gguf(write(tmp_path / "other.gguf", kind="Q4_0"))[0]
    other.load_state_dict(
        torch.load(tmp_path / "state.pt", map_location=lambda storage, _: storage)
    )
    assert torch.equal(other(IDS).logits, model(IDS).logits)


def test_trl_gets_the_files_tokenizer(tmp_path):
    model = with_lora(load_gguf(write(tmp_path / "base.gguf"))[0])
    rows = datasets.Dataset.from_dict({"text": ["Rows 1 and 22."] * 8})
    args = trl.SFTConfig(tmp_path, max_steps=1, use_cpu=True, bf16=False, report_to="none")
    (trainer := ForwardSFTTrainer(model, args=args, train_dataset=rows)).train()
    assert len(trainer.processing_class) == len(WORDS)
    assert any(x.any() for name, x in model.named_parameters() if "lora_B" in name)
