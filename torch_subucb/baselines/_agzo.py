"""AGZO takes a one-sided difference along directions in the span of each layer's inputs."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim.optimizer import ParamsT

from .._checks import require_count, require_positive
from .._directions.streams import derive, generator, normal, working_dtype
from .._optimizer.base import Context, ForwardOptimizer, Outcome
from ._common import descend, perturbed_loss, plain_loss, report
from ._low_rank import LowRankDirections


class AGZO(ForwardOptimizer):
    """W ← W - lr · s · RAᵀ, with s = (L(W + εRAᵀ) - L(W)) / ε.

    A has the r leading directions of the layer's inputs in this batch, by power iteration, and R is
    Gaussian. A step takes two forward passes.

    All but the weights of `nn.Linear` and GPT-2's `Conv1D` move as in `MeZO`, which also describes
    the other arguments.

    Args:
        eps: ε. By default it is its paper's: 1e-7, or 1e-4 if any parameter has 16 bits.
        rank: r.
        iterations: Of the power method.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-6,
        *,
        eps: float | None = None,
        rank: int = 1,
        iterations: int = 3,
        weight_decay: float = 0.0,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        require_positive("eps", 1.0 if eps is None else eps)
        require_count("rank", rank)
        require_count("iterations", iterations)
        defaults = {"lr": lr, "eps": eps, "rank": rank, "iterations": iterations}
        super().__init__(
            params, defaults | {"weight_decay": weight_decay, "seed": seed}, process_group
        )

    def _find_step(self, context: Context) -> Outcome:
        options = self.param_groups[0]
        loss, sketches, transposed = self._loss_and_inputs(context)
        if not loss.isfinite():
            return Outcome(loss, report(context, loss, []), None)

        def matrix(index: int, param: Tensor, stream: torch.Generator) -> Tensor:
            if index not in sketches:
                return normal(tuple(param.shape), stream, param)
            basis = torch.linalg.svd(sketches[index], full_matrices=False).U[:, : options["rank"]]
            outputs = normal((param.numel() // len(basis), basis.shape[1]), stream, param)
            found = outputs @ basis.T.to(outputs)
            return found.T.contiguous() if index in transposed else found

        direction = LowRankDirections(context.params, matrix)
        is_narrow = any(param.itemsize < 4 for param in context.params.values())
        eps = options["eps"] or (1e-4 if is_narrow else 1e-7)
        ahead = perturbed_loss(context, direction, context.seed, eps)
        result = report(context, loss, [(ahead.item() - loss.item()) / eps])
        return descend(context, loss, result, direction)

    def _loss_and_inputs(self, context: Context) -> tuple[Tensor, dict[int, Tensor], set[int]]:
        """Return the loss, and the leading directions of each weight's inputs, by call."""
        places = {id(param): index for index, param in context.params.items()}
        found, transposed = list[tuple[int, Tensor]](), set[int]()

        def see(module: nn.Module, args: tuple[Any, ...]) -> None:
            is_conv = type(module).__name__ == "Conv1D"
            if args and (is_conv or isinstance(module, nn.Linear)) and id(module.weight) in places:
                index = places[id(module.weight)]
                found.append((index, self._leading(args[0], derive(context.seed, "inputs", index))))
                if is_conv:
                    transposed.add(index)

        with register_module_forward_pre_hook(see):
            loss = plain_loss(context)
        parts = dict[int, list[Tensor]]()
        for index, sketch in found:
            parts.setdefault(index, []).append(sketch.T)
        cat = context.replay.ranks.cat
        return loss, {index: cat(torch.cat(parts[index])).T for index in sorted(parts)}, transposed

    def _leading(self, x: Tensor, seed: int) -> Tensor:
        """Return them as columns, each as long as its singular value.

        MPS has no QR, so that is on the CPU.
        """
        options, rows = self.param_groups[0], x.reshape(-1, x.shape[-1]).to(working_dtype(x))
        y = rows.T @ normal((len(rows), options["rank"]), generator(seed, x.device), rows)
        for _ in range(options["iterations"]):
            y = rows.T @ (rows @ torch.linalg.qr(y.cpu()).Q.to(rows))
        basis = torch.linalg.qr(y.cpu()).Q.to(rows)
        return (basis * (rows @ basis).norm(dim=0)).cpu()
