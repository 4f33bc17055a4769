"""Load a model and its tokenizer, and add an adapter."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import peft
import torch
import transformers
from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError
from transformers.utils import cached_file

from .._extras import require
from .._served.kernels import Nf4, require_cpu
from .._served.lora import add_lora
from .._served.quantize import block_layers, experts_of, pack
from .._served.targets import linear_targets
from .config import ModelConfig
from .data.text import is_path, locate, no_such
from .errors import UsageError, note
from .quantized import BITS, load_quantized

if TYPE_CHECKING:
    from .._gguf.file import File


@dataclass(frozen=True)
class Head:
    """It holds what a task needs at the end of a model."""

    auto: Any = transformers.AutoModelForCausalLM
    task_type: str | None = "CAUSAL_LM"  # peft's name for it
    labels: list[str] | None = None  # of its outputs, unless they are the model's own tokens
    problem: str | None = None  # transformers' name for its loss, if that is no cross-entropy


CAUSAL = Head()
_ALIKE = 0.06  # of a usual row. SmolLM2's stop token has 0.02 before it is tuned, and 0.2 after.


class _AsLoaded(transformers.GenerationConfig):
    """transformers loads settings that contradict one another, but refuses to save them."""

    def validate(self, *_: Any, **__: Any) -> None:
        super().validate()


@contextmanager
def _source(config: ModelConfig) -> Iterator[tuple[str, dict[str, Any]]]:
    """Give the name that transformers opens, and the options that go with it."""
    if is_gguf(name := absolute(config.name)):
        file = open_gguf(config)
        from .unpacked import single_file

        with single_file(file) as path:
            yield str(path.parent), {"gguf_file": path.name}
        return
    path = locate(name)
    if (is_path(name) or (path.parent.name and path.parent.is_dir())) and not path.exists():
        raise UsageError(f"Could not load the model. {no_such(path)}")
    if path.suffix == ".onnx":
        raise UsageError(
            f"{name} is an ONNX graph. Name the model that it came from, or a GGUF file."
        )
    options = {"revision": config.revision, "trust_remote_code": config.trust_remote_code}
    yield str(path) if path.exists() else name, options


def _from_pretrained(auto: Any, config: ModelConfig, **options: Any) -> Any:
    name = absolute(config.name)
    try:
        with _source(config) as (source, extra):
            return auto.from_pretrained(source, **extra, **options)
    except (OSError, ValueError) as error:
        if _is_offline(error):
            raise UsageError(
                f"Could not reach the Hugging Face hub for {name}, and it is not in the cache. "
                "Check the network, or give a folder that holds the model: model.name=FOLDER."
            ) from None
        if "trust_remote_code" in str(error):
            raise UsageError(
                f"{name} needs code of its own. If you trust it, add model.trust_remote_code=true."
            ) from None
        if auto is transformers.AutoConfig and not locate(name).exists():
            raise UsageError(f"{no_such(locate(name))} Nor did the hub give it: {error}") from None
        cause = str(error).partition("\nModel type should be")[0]
        if cause.startswith("Unrecognized configuration class"):
            cause = "transformers has no such head for this kind of model. Choose another model."
        raise UsageError(f"Could not load {name} with {auto.__name__}: {cause}") from None


def _is_offline(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, LocalEntryNotFoundError):
        error = error.__cause__ or error.__context__
    return error is not None and not isinstance(error.__cause__, HfHubHTTPError)


def absolute(name: str) -> str:
    """Return a name that means the same from any folder.

    A GGUF file's own name tells of its parts.
    """
    if name.startswith("package:") or not (path := locate(name)).exists():
        return name
    return str(path.parent.resolve() / path.name if path.suffix == ".gguf" else path.resolve())


def open_gguf(config: ModelConfig) -> File:
    path = model_file(config, "")
    from .._gguf.file import File

    return File(path)


def model_file(config: ModelConfig, name: str) -> Path:
    """Return that file of a checkpoint, on this disk. A GGUF model has only its own."""
    if not is_gguf(config.name):
        return Path(cached_file(absolute(config.name), name, revision=config.revision))
    require("gguf", "gguf")
    from .._gguf import file

    return file.locate(str(locate(config.name)), config.revision)


def is_gguf(name: str) -> bool:
    if name.endswith(".gguf") or not (path := locate(name)).is_file():
        return name.endswith(".gguf")
    with path.open("rb") as stream:  # Ollama's files have no suffix
        return stream.read(4) == b"GGUF"


def is_read_by_us(config: ModelConfig) -> bool:
    """Return whether it is a GGUF file of one of our own architectures."""
    if config.quantize == "gguf" or not is_gguf(config.name):
        return config.quantize == "gguf"
    name = open_gguf(config).architecture
    from .._gguf.architectures import ARCHITECTURES

    return name in ARCHITECTURES


def load_model_config(config: ModelConfig) -> Any:
    if is_read_by_us(config):
        from .._gguf.config import config_of

        return config_of(open_gguf(config))
    if is_gguf(config.name):  # transformers is slow to read its header
        return transformers.PretrainedConfig(is_encoder_decoder=False)
    return _from_pretrained(transformers.AutoConfig, config)


def is_encoder(config: Any) -> bool:
    masked = type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING
    return masked and getattr(config, "is_decoder", False) is False


def load_tokenizer(config: ModelConfig, saved: str | Path | None = None) -> Any:
    """Load the tokenizer that is `saved` beside an adapter, or else the model's own."""
    if saved and (Path(saved) / "tokenizer_config.json").is_file():
        config = replace(config, name=str(saved), quantize="none")
    if is_read_by_us(config):
        from .._gguf.tokenizer import tokenizer_of

        return tokenizer_of(open_gguf(config).metadata)
    return _from_pretrained(transformers.AutoTokenizer, config)


@torch.no_grad()
def is_untrained(model: Any, token: int) -> bool:
    """Return whether its row in the head equals an unused token's, so that neither can win."""
    weight = getattr(model.get_output_embeddings(), "weight", None)
    if not (isinstance(weight, torch.Tensor) and weight.is_floating_point()) or token >= len(
        weight
    ):
        return False
    count = len(weight)
    near = {*range(max(token - 8, 0), min(token + 9, count)), *range(count)[-8:]} - {token}
    row, others, usual = (
        torch.nn.functional.embedding(torch.tensor(ids, device=weight.device), weight).float()
        for ids in ([token], sorted(near), range(0, count, count // 64 + 1))
    )
    distance = (others - row).norm(dim=1).min()
    return bool(distance < _ALIKE * (usual - usual.mean(0)).norm(dim=1).median())


def trained_stop(model: Any, usual: int) -> int | None:
    """Return the `usual` token that ends a text, or else another that generation stops at."""
    others = model.generation_config.eos_token_id
    stops = [usual, *others] if isinstance(others, list) else [usual]
    return next((token for token in stops if not is_untrained(model, token)), None)


def find_device(name: str) -> torch.device:
    if name == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise UsageError(f"model.device={name} is not usable: {error}") from None


def device_of(config: ModelConfig) -> torch.device:
    device = find_device(config.device)
    if config.device == "auto" and config.quantize in BITS and device.type != "cpu":
        note(f"The {config.quantize} kernel runs on the CPU. For {device}, set model.quantize=nf4.")
        return torch.device("cpu")
    return device


def load_base(
    config: ModelConfig, head: Head = CAUSAL, **options: Any
) -> tuple[Any, list[str], list[str]]:
    """Return the model, the weights that its checkpoint lacked, and those of another shape."""
    if head.labels is not None:
        options["id2label"] = dict(enumerate(head.labels))
        options["label2id"] = {label: index for index, label in enumerate(head.labels)}
        options |= {"ignore_mismatched_sizes": True, "problem_type": head.problem}
    model, info = load_model(head.auto, config, **options)
    if type(getattr(model, "generation_config", None)) is transformers.GenerationConfig:
        model.generation_config.__class__ = _AsLoaded
    if head == CAUSAL and is_encoder(model.config):
        raise UsageError(f"{config.name} is an encoder, and cannot write text.")
    return model, list(info["missing_keys"]), [mismatch[0] for mismatch in info["mismatched_keys"]]


def load_model(auto: Any, config: ModelConfig, **options: Any) -> tuple[Any, Any]:
    """Return the model on its device and its kernels, and its loading info."""
    quantize, device = config.quantize, device_of(config)
    dtype = options.pop("dtype", getattr(torch, config.dtype))
    if is_gguf(config.name):
        model, info = _load_gguf(auto, config, **options)
        return model.to(device).eval(), info
    load = partial(_from_pretrained, auto, config, dtype=dtype, output_loading_info=True, **options)
    stored = load_model_config(config)
    is_quantized = getattr(stored, "quantization_config", None) is not None
    if (is_quantized or quantize != "none") and config.adapter == "none":
        raise UsageError("A quantised model needs an adapter.")
    if is_quantized:
        if quantize != "none":
            note(f"{config.name} is quantised already, so it loads as it is and not as {quantize}.")
        model, info = load(device_map={"": device})
    elif quantize in BITS:
        require("quantize", "onnxruntime", "onnx")
        try:
            require_cpu(device)
        except ValueError as error:
            raise UsageError(f"{error} Set model.device=cpu, or model.quantize=nf4.") from None
        model, info = load_quantized(load, _skeleton(auto, stored, config), BITS[quantize])
    elif quantize == "nf4":
        require("quantize", "bitsandbytes")
        skeleton = _skeleton(auto, stored, config)
        linear = {name for name, x in skeleton.named_modules() if type(x) is torch.nn.Linear}
        nf4 = transformers.BitsAndBytesConfig(
            load_in_4bit=True,
            bnb_4bit_quant_type="nf4",
            bnb_4bit_compute_dtype=dtype,
            # It would quantise a new head, and leave alone only the last layer.
            llm_int8_skip_modules=sorted(linear - {*block_layers(skeleton)}) if options else None,
        )
        model, info = load(device_map={"": device}, quantization_config=nf4)
        for layer in filter(experts_of, list(model.modules())):
            pack(layer, Nf4)
    else:
        model, info = load()
    placed = is_quantized or quantize != "none"
    return (model if placed else model.to(device)).eval(), info


def _load_gguf(auto: Any, config: ModelConfig, **options: Any) -> tuple[Any, Any]:
    if config.quantize not in ("none", "gguf"):
        raise UsageError("A GGUF file is quantised already. Leave out model.quantize.")
    if config.quantize == "gguf" and config.adapter == "none":
        raise UsageError("A quantised model needs an adapter.")
    file, dtype = open_gguf(config), getattr(torch, config.dtype)
    from .._gguf.model import model_of, unpack_weights
    from .unpacked import require_all_tensors

    if is_read_by_us(config):
        model, new = model_of(file, auto, dtype, **options)
        if config.quantize == "none":
            unpack_weights(model)
            model.requires_grad_()
        return model, {"missing_keys": new, "mismatched_keys": []}
    options["quantization_config"] = transformers.GgufConfig(dequantize=True)
    model, info = _from_pretrained(auto, config, dtype=dtype, output_loading_info=True, **options)
    require_all_tensors(file, model, info["missing_keys"], new_head="id2label" in options)
    return model, info


def _skeleton(auto: Any, stored: Any, config: ModelConfig) -> Any:
    with torch.device("meta"):
        return auto.from_config(stored, trust_remote_code=config.trust_remote_code)


def enable_checkpointing(model: Any) -> None:
    """Switch on checkpointing, which acts only in training mode, and leave dropout off."""
    with warnings.catch_warnings():  # its new name is not in transformers 4
        warnings.filterwarnings("ignore", ".*gradient_checkpointing_enable")
        model.gradient_checkpointing_enable({"use_reentrant": False})
    with suppress(AttributeError):  # the hook would send backprop through a frozen prefix
        model.disable_input_require_grads()
    for module in model.modules():
        module.training = bool(getattr(module, "gradient_checkpointing", False))


def add_adapter(model: Any, config: ModelConfig, whole: list[str], head: Head = CAUSAL) -> Any:
    """Freeze all but an adapter and the modules that train `whole`, which are saved with it."""
    if config.adapter == "none":
        return model
    shared = {"task_type": head.task_type, "modules_to_save": sorted(set(whole)) or None}
    adapter: peft.PeftConfig
    if config.start is not None:
        adapter = replace(peft.PeftConfig.from_pretrained(config.start), **shared)
        adapter.inference_mode, adapter.base_model_name_or_path = False, None
    elif config.adapter == "lora":
        targets = config.targets or linear_targets(model) or "peft"
        adapter = peft.LoraConfig(r=config.rank, lora_alpha=config.alpha, **shared)
        adapter = replace(adapter, target_modules=None if targets == "peft" else targets)
    else:
        kind = peft.PrefixTuningConfig if config.adapter == "prefix" else peft.PromptTuningConfig
        adapter = kind(num_virtual_tokens=config.virtual_tokens, **shared)
    adapter.revision = config.revision
    try:
        return add_lora(model, adapter).eval()
    except ValueError as error:
        raise UsageError(f"Could not add the adapter (see model.targets): {error}") from None
