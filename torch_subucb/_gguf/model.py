"""Build one of transformers' models, whose weights are a file's own bytes."""

from __future__ import annotations

import os
import warnings
from typing import Any

import torch
import transformers
from accelerate import init_empty_weights
from torch import Tensor, nn

from .._packed import Matrix, Packed
from . import GgufError
from .architectures import architecture_of
from .blocks import FLOATS, UNPACK, Blocks, Joined, unpack
from .config import config_of
from .file import File, Stored, locate
from .places import Place, is_spare, places
from .tokenizer import stop_ids, tokenizer_of

_SLOW = "The file has weights of type {}, which unpack several times more slowly than K-quants."


class _Reader:
    """It makes a model's tensors of a file's, and notes which of those it has read."""

    def __init__(self, file: File, dtype: torch.dtype) -> None:
        self._file, self._dtype, self.read = file, dtype, set[str]()

    def tensor(self, place: Place, shape: tuple[int, ...]) -> Tensor:
        """Matrices stay packed, and the rest become plain tensors."""
        if "_exps.weight" in place.name:
            return Packed.of(self._experts(place.name, shape), self._dtype, stacked=True)
        stored_shape = shape[::2] if "conv1d" in place.name else shape
        stored = self._stored(place.name, stored_shape, is_part=place.is_part)
        if len(shape) == 2:
            return Packed.of([Blocks(stored, place.rows, place.columns)], self._dtype)
        values = Blocks(stored).rows(slice(None), torch.float32).reshape(shape)
        values = values if place.rows is None else values[place.rows]
        if place.name.endswith("ssm_a"):  # it holds -exp(A_log)
            values = (-values).log()
        is_norm = "norm" in place.name and "ssm_norm" not in place.name
        if is_norm and architecture_of(self._file).shifts_norms:
            values = values - 1
        return values.to(self._dtype, copy=True)

    def _experts(self, name: str, shape: tuple[int, ...]) -> list[Matrix]:
        """transformers joins each expert's gate and up layers, and most files do not."""
        if "gate_up" not in name or name in self._file.tensors:
            stack = self._stored(name, shape)
            return [Blocks(stack.item(number)) for number in range(shape[0])]
        half = shape[0], shape[1] // 2, shape[2]
        gates, ups = (self._experts(name.replace("gate_up", x), half) for x in ("gate", "up"))
        return list(map(Joined, gates, ups))

    def _stored(self, name: str, shape: tuple[int, ...], *, is_part: bool = False) -> Stored:
        path, stored = self._file.path, self._file.tensors.get(name)
        if stored is None:
            raise GgufError(f"{path} lacks the tensor {name}.")
        holds_part = is_part and stored.shape[1:] == shape[1:] and stored.shape[0] > shape[0]
        if stored.shape != shape and not holds_part:
            raise GgufError(f"{path}: {name} has the shape {stored.shape}, not {shape}.")
        try:
            unpack(torch.from_numpy(stored.read()).view(-1, stored.row_bytes)[:1], stored.kind)
        except NotImplementedError:
            raise GgufError(f"{path}: the type {stored.kind.name} cannot be read.") from None
        self.read.add(name)
        return stored


def model_of(file: File, auto: Any, dtype: torch.dtype, **options: Any) -> tuple[Any, list[str]]:
    """Return the model, and the names of a new head's weights, which the file lacks."""
    config = config_of(file)
    config.update(options)
    config._experts_implementation = "eager"  # the other ways multiply by whole stacks
    with init_empty_weights(include_buffers=False):
        model = auto.from_config(config, dtype=dtype)
    reader, new = _Reader(file, dtype), []
    for module in model.modules():  # to llama.cpp, any layer's bias is optional
        if isinstance(module, nn.Linear):
            module.bias = nn.Parameter(module.weight.new_empty(module.out_features))
    where = places(model, file)
    for key, empty in model.state_dict(keep_vars=True).items():
        owner, _, attribute = key.rpartition(".")
        module, place = model.get_submodule(owner), where.get(key)
        if attribute == "bias" and (place is None or place.name not in file.tensors):
            module.bias = None
        elif key == "lm_head.weight" and config.tie_word_embeddings:
            module.weight = model.get_input_embeddings().weight
        elif place is not None:
            value = reader.tensor(place, tuple(empty.shape))
            is_parameter = isinstance(empty, nn.Parameter)
            setattr(module, attribute, nn.Parameter(value, False) if is_parameter else value)
        elif key.startswith("model."):
            raise GgufError(f"{file.path}: no tensor is known to hold `{key}`.")
        else:
            module.to_empty(device="cpu").reset_parameters()
            new.append(key)
    unread = (
        file.tensors.keys() - reader.read - ({"output.weight", "output.bias"} if new else set())
    )
    if unplaced := sorted(name for name in unread if not is_spare(name, config, file)):
        raise GgufError(f"{file.path}: the tensor {unplaced[0]!r} is not supported.")
    if slow := {file.tensors[name].kind for name in reader.read} - UNPACK.keys() - FLOATS.keys():
        names = ", ".join(sorted(kind.name for kind in slow))
        warnings.warn(_SLOW.format(names), RuntimeWarning, stacklevel=3)
    if model.can_generate():
        model.generation_config.eos_token_id = stop_ids(file.metadata)
    model.name_or_path = model.config.name_or_path = str(file.path.absolute())
    model.gguf_stamps = file.stamps  # so that no merge reads another base
    return model.eval(), new


def unpack_weights(model: nn.Module) -> None:
    """Replace each packed weight by its values. Tied ones stay tied."""
    packed = (x for x in model.parameters() if isinstance(x, Packed))
    dense = {id(x): nn.Parameter(x.dequantize(), requires_grad=False) for x in packed}
    for module in model.modules():
        for name, weight in list(module.named_parameters(recurse=False)):
            if id(weight) in dense:
                setattr(module, name, dense[id(weight)])


def load_gguf(name: str | os.PathLike[str], dtype: torch.dtype = torch.float32) -> tuple[Any, Any]:
    """Return the model in a GGUF file, and its tokenizer. The weights stay packed and frozen.

    Args:
        name: A file, the first part of a split one, or `OWNER/REPOSITORY/FILE` on the hub.
        dtype: What the weights are unpacked to, a block at a time, and the model computes in.
    """
    file = File(locate(os.fspath(name)))
    model = model_of(file, transformers.AutoModelForCausalLM, dtype)[0]
    return model, tokenizer_of(file.metadata)
