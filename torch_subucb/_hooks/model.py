"""Find the modules that a closure calls, since an optimizer is given only parameters."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection
from functools import partial

import torch
from torch import Tensor, nn

from .._constants import STEP
from .._private import buffers_of
from .hooks import Hooks
from .linear import Linear
from .multihead import attend, projection_of

_BUFFER_BYTES = 2**26  # that are copied for each call at most; larger buffers are taken for weights
_DIFFERENCED = (
    "torch has no forward-mode rule for `{}`, so the tangent there is a central difference, at two "
    "more calls. `torch_subucb.register_rule` can give it a rule."
)


class Model:
    """It holds what a look at the closure found. It has no part in the optimizer's stored state."""

    def __init__(self) -> None:
        self.roots: list[nn.Module] = []  # the outermost modules
        self.entries: dict[nn.Module, None] = {}  # the modules that the closure itself calls
        self.calls_backward = False
        self.lacks_grad: bool | None = None  # whether the closure lies wholly under `no_grad`
        self.can_vmap = True
        self.differenced: set[str] = set()  # torch's operators that have no forward-mode rule
        self.linear: dict[nn.Module, Linear] = {}
        self._projections: dict[nn.Module, nn.Linear | None] = {}
        self.forget(())

    def forget(self, params: Collection[Tensor]) -> None:
        """Begin a new look. The roots that hold one of `params` stay."""
        ids, self.is_known = set(map(id, params)), False
        self.roots = [root for root in self.roots if not ids.isdisjoint(map(id, root.parameters()))]
        self.unowned: dict[nn.Module, None] = {}  # that ran, and hold no tensors
        self.ran: dict[nn.Module, None] = {}  # the blocks, in order
        self.readers: dict[int, set[nn.Module | None]] = {}  # by parameter; None is the closure
        self._index()
        self.entries = {entry: None for entry in self.entries if entry in self.names}

    def add(self, root: nn.Module) -> None:
        inner = set(root.modules())
        self.roots = [*(other for other in self.roots if other not in inner), root]
        self._index()

    def _index(self) -> None:
        self.names: dict[nn.Module, str] = {}
        self._parameter_names: dict[int, str] = {}
        for root in self.roots:
            prefix = type(root).__name__ if len(self.roots) > 1 else ""
            self.names |= {module: name for name, module in root.named_modules(prefix=prefix)}
            for name, param in root.named_parameters(prefix):
                self._parameter_names.setdefault(id(param), name)
                make_ordinary(param)
        modules = list(self.names)
        self._projections = {x: self._projections.get(x) or projection_of(x) for x in modules}
        self.attentions = {x: inner for x, inner in self._projections.items() if inner is not None}
        self.names |= {inner: f"{self.names[x]}.in_proj" for x, inner in self.attentions.items()}
        earlier, self.linear, in_linear = self.linear, {}, set[nn.Module]()
        for module, name in self.names.items():
            linear = None if module in in_linear else Linear.of(module, name)
            if linear is not None:
                self.linear[module] = linear if linear.has_matrix else earlier.get(module, linear)
                in_linear.update(module.modules())
        self.in_linear = in_linear - self.linear.keys()
        self.blocks = _blocks(modules)
        self.stacks = [x for x in modules if x not in self.blocks and _holds(x, self.blocks)]
        self.with_buffers = _with_small_buffers([x for x in modules if x not in in_linear])
        self._checkpointed = [x for x in modules if hasattr(x, "gradient_checkpointing")]

    def name(self, module: nn.Module) -> str:
        return self.names.get(module) or type(module).__name__

    def parameter_name(self, param: Tensor, index: int) -> str:
        return self._parameter_names.get(id(param), f"parameter {index}")

    def notes(self) -> list[str]:
        return [_DIFFERENCED.format(name) for name in sorted(self.differenced)]

    def prepare(self, hooks: Hooks) -> None:
        """Switch off transformers' checkpointing, and show the layers inside torch's attention."""
        for module in self._checkpointed:
            hooks.set(module, "gradient_checkpointing", False)
        for module, projection in self.attentions.items():
            hooks.inside(module, partial(attend, module, projection))
        if self.attentions:
            fused = torch.backends.mha
            hooks.callback(fused.set_fastpath_enabled, fused.get_fastpath_enabled())
            fused.set_fastpath_enabled(False)

    def early_and_late(self, used: Collection[Tensor]) -> tuple[set[int], set[int]]:
        """Return the ids of the early blocks' parameters, and of the late blocks'.

        The late blocks end at the last one that holds a `used` parameter.
        """
        early, late, ids = set[int](), set[int](), set(map(id, used))
        for inner in (set(root.modules()) for root in self.roots):
            stack = [set(map(id, block.parameters())) for block in self.ran if block in inner]
            end = max((n + 1 for n, own in enumerate(stack) if own & ids), default=0)
            first = max(end - max(math.ceil(STEP.late * len(stack)), STEP.fewest_blocks), 0)
            early.update(*stack[:first])
            late.update(*stack[first:])
        return early - late, late


def make_ordinary(param: Tensor) -> None:
    """Convert a parameter that was made in inference mode, which autograd cannot follow."""
    if type(param) is nn.Parameter and param.is_inference():
        with torch.inference_mode(False):
            torch.utils.swap_tensors(param, nn.Parameter(param.data.clone(), param.requires_grad))


def _holds(module: nn.Module, others: set[nn.Module]) -> bool:
    return not others.isdisjoint(module.modules())


def _blocks(modules: list[nn.Module]) -> set[nn.Module]:
    """Return the outermost modules that have parts, and share a list with others of their class."""
    blocks, inside = set(), set[nn.Module]()
    for parent in modules:
        if isinstance(parent, nn.ModuleList | nn.Sequential) and parent not in inside:
            kinds = Counter(map(type, parent.children()))
            for child in parent.children():
                if kinds[type(child)] > 1 and any(True for _ in child.children()):
                    blocks.add(child)
                    inside.update(child.modules())
    return blocks


def _with_small_buffers(modules: list[nn.Module]) -> list[nn.Module]:
    sizes = {
        module: sum(x.numel() * x.element_size() for x in module.buffers(recurse=False))
        for module in modules
        if isinstance(buffers_of(module), dict) and buffers_of(module)  # TorchScript has its own
    }
    found, total = [], 0
    for module in sorted(sizes, key=sizes.__getitem__):
        total += sizes[module]
        if total <= _BUFFER_BYTES:
            found.append(module)
    return found
