"""Check GGUF files of architectures that we do not read, which transformers unpacks on request."""

from __future__ import annotations

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gguf

from .._gguf.file import File, write
from .errors import UsageError


@contextmanager
def single_file(file: File) -> Iterator[Path]:
    """Give a path that transformers can read: it needs one part, and the suffix .gguf."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.gguf")
        if file.parts[1:]:
            entries = (x for key, x in file.entries.items() if not key.startswith("split."))
            write(path, map(bytes, entries), file.tensors, file.metadata.get("general.alignment"))
        else:
            path.symlink_to(file.path.absolute())
        yield path


def require_all_tensors(
    file: File, model: Any, missing: Collection[str], *, new_head: bool
) -> None:
    """transformers leaves a weight random if the file lacks it, and drops what it cannot place."""
    body = f"{model.base_model_prefix}."
    if lacking := sorted(name for name in missing if name.startswith(body) or not new_head):
        raise UsageError(f"transformers finds no tensor for `{lacking[0]}` in {file.path}.")
    kinds = {name: kind for kind, name in gguf.MODEL_ARCH_NAMES.items()}
    table = gguf.get_tensor_name_map(kinds[file.architecture], model.config.num_hidden_layers)
    keys = [name for key in model.state_dict() for name in (key, key.removeprefix(body))]
    placed = {table.get_name(key, (".weight", ".bias")) for key in keys}
    placed |= {"output.weight", "output.bias"} if new_head else set()
    # transformers joins the experts' tensors itself, so those show only by going missing.
    if unplaced := sorted(x for x in file.tensors if x not in placed and "_exps." not in x):
        raise UsageError(f"transformers has no place for the tensor {unplaced[0]} of {file.path}.")
