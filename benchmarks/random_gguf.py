"""GGUF files of real models' shapes, with random weights in Q4_K_M's mix of types."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from .common import RESULTS


class Shape(NamedTuple):
    blocks: int
    width: int
    inner: int
    heads: int
    key_heads: int
    words: int
    tied: bool


SHAPES = {
    "1B": Shape(16, 2048, 8192, 32, 8, 128_256, tied=True),  # Llama 3.2
    "7B": Shape(32, 4096, 11008, 32, 32, 32_000, tied=False),  # Llama 2
}


def _blocks(stream: np.random.Generator, rows: int, inputs: int, kind: Kind) -> np.ndarray:
    """Random levels, with scales that give the weights a deviation of about 0.02."""
    size = gguf.GGML_QUANT_SIZES[kind][1]
    blocks = np.frombuffer(bytearray(stream.bytes(rows * inputs // 256 * size)), np.uint8)
    blocks = blocks.reshape(-1, size)
    if kind == Kind.Q4_K:
        blocks[:, :4], blocks[:, 4:16] = np.float16([7e-5, 7e-5 * 7.5]).view(np.uint8), 255
    else:
        blocks[:, -2:] = np.float16([1.5e-5]).view(np.uint8)
    return blocks.reshape(rows, -1)


def random_file(name: str) -> Path:
    shape, path = SHAPES[name], RESULTS / f"random-{name}.gguf"
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    writer = gguf.GGUFWriter(path.with_suffix(".partial"), "llama")
    writer.add_context_length(4096)
    writer.add_block_count(shape.blocks)
    writer.add_embedding_length(width := shape.width)
    writer.add_feed_forward_length(shape.inner)
    writer.add_head_count(shape.heads)
    writer.add_head_count_kv(shape.key_heads)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("llama")
    writer.add_token_list([f"<0x{n:02X}>" for n in range(shape.words)])

    blocks, keys = (
        partial(_blocks, np.random.default_rng(0)),
        width // shape.heads * shape.key_heads,
    )
    matrices = {"token_embd": (shape.words, width, Kind.Q6_K if shape.tied else Kind.Q4_K)}
    matrices |= {} if shape.tied else {"output": (shape.words, width, Kind.Q6_K)}
    writer.add_tensor("output_norm.weight", np.ones(width, np.float32))
    for n in range(shape.blocks):
        finer = Kind.Q6_K if n % 2 else Kind.Q4_K
        matrices |= {f"blk.{n}.attn_{x}": (width, width, Kind.Q4_K) for x in ("q", "output")}
        matrices |= {f"blk.{n}.ffn_{x}": (shape.inner, width, Kind.Q4_K) for x in ("gate", "up")}
        matrices[f"blk.{n}.attn_k"] = keys, width, Kind.Q4_K
        matrices[f"blk.{n}.attn_v"] = keys, width, finer
        matrices[f"blk.{n}.ffn_down"] = width, shape.inner, finer
        for part in ("attn", "ffn"):
            writer.add_tensor(f"blk.{n}.{part}_norm.weight", np.ones(width, np.float32))
    for key, matrix in matrices.items():
        writer.add_tensor(f"{key}.weight", blocks(*matrix), raw_dtype=matrix[2])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path.with_suffix(".partial").replace(path)
