"""Run autograd through the loss and the head, one micro-batch at a time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .recorder import gradients

_LARGE = 2**22  # elements


class LossGradients:
    """It finds the loss's gradients at targets, which are leaves or edges of autograd's graph."""

    def __init__(self) -> None:
        self._targets: dict[Any, Any] = {}
        self._pending: tuple[Any, Tensor] | None = None  # a part's key, and that part
        self._parts: list[tuple[Any, dict[Any, Tensor]]] = []

    def add(self, key: Any, target: Any) -> None:
        self._targets[key] = target

    def settle(self, part: Tensor) -> Tensor:
        """Return a stand-in for a part of the loss, which `flush` will differentiate."""
        if not part.requires_grad:
            return part
        self.flush()
        self._pending = object(), part
        self.add(self._pending[0], leaf := part.detach().requires_grad_())
        return leaf.clone()

    def flush(self) -> None:
        """Free the latest part's graph, before the next micro-batch makes logits of its own."""
        if self._pending is not None:
            (key, part), self._pending = self._pending, None
            self._parts.append((key, self._of(part)))

    def around_model(self, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Settle the loss that a model of transformers returns."""
        self.flush()
        result = call(*args, **kwargs)
        loss = result.get("loss") if isinstance(result, dict) else None
        if isinstance(loss, Tensor) and loss.ndim == 0:
            result["loss"] = self.settle(loss)
        return result

    def totals(self, loss: Tensor) -> Mapping[Any, Tensor]:
        """Return the gradient at each target that the loss depends on."""
        self.flush()
        totals = self._of(loss)
        for key, part in reversed(self._parts):
            weight = totals.pop(key, None)
            if weight is None:
                continue
            for target, g in part.items():
                is_own = g.numel() > _LARGE and g.is_contiguous()  # as large as the logits
                g = g.mul_(weight.to(g.device)) if is_own else g * weight.to(g.device)
                totals[target] = totals[target] + g if target in totals else g
        self._targets, self._parts = {}, []
        return totals

    def _of(self, scalar: Tensor) -> dict[Any, Tensor]:
        if not scalar.requires_grad:
            return {}
        found = gradients([scalar], list(self._targets.values()), retain_graph=True)
        return {key: g for key, g in zip(self._targets, found, strict=True) if g is not None}
