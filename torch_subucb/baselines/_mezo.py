"""MeZO follows Malladi et al., "Fine-Tuning Language Models with Just Forward Passes"."""

from __future__ import annotations

from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import require_choice, require_number, require_positive
from .._optimizer.base import Context, ForwardOptimizer, Outcome
from ._common import descend, rounded_move, two_point
from ._seeded import SeededDirections


class MeZO(ForwardOptimizer):
    """θ ← θ - lr · g, with g = z · (L(θ + εz) - L(θ - εz)) / 2ε for one Gaussian z.

    A step takes two forward passes and returns the mean of their losses.

    Args:
        params: Parameters or parameter groups.
        lr: The learning rate. It needs a search.
        eps: ε.
        variant: "sgd", or "adam" to feed g to Adam, which keeps two copies of the parameters.
        momentum: As in `torch.optim.SGD`. Any but 0 keeps one copy of the parameters.
        betas: Adam's.
        weight_decay: Adds weight_decay · θ to g.
        seed: Of the private random streams. By default `torch.initial_seed()`.
        process_group: As for `SubspaceUCB`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-6,
        *,
        eps: float = 1e-3,
        variant: Literal["sgd", "adam"] = "sgd",
        momentum: float = 0.0,
        betas: tuple[float, float] = (0.9, 0.999),
        weight_decay: float = 0.0,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        require_positive("eps", eps)
        require_choice("variant", variant, ("sgd", "adam"))
        require_number("momentum", momentum, below=1)
        for beta in betas:
            require_number("betas", beta, below=1)
        if momentum and variant == "adam":
            raise ValueError('momentum is for variant="sgd". Adam takes betas.')
        defaults = {"lr": lr, "eps": eps, "variant": variant, "momentum": momentum}
        super().__init__(
            params,
            defaults | {"betas": tuple(betas), "weight_decay": weight_decay, "seed": seed},
            process_group,
        )

    def _find_step(self, context: Context) -> Outcome:
        options = self.param_groups[0]
        z = SeededDirections(context.params)
        loss, result = two_point(context, z, options["eps"])
        (slope,) = result.slopes
        if not result.accepted:
            return Outcome(loss, result, None, context.memory)
        if options["variant"] == "sgd" and not options["momentum"]:
            return descend(context, loss, result, z)

        # No closure runs from here on, so the moments can be updated in place.
        memory = context.memory or {"count": 0, "moments": {}}
        memory["count"] += 1
        moments, count, (beta1, beta2) = memory["moments"], memory["count"], options["betas"]

        def value(index: int, param: Tensor) -> Tensor:
            group = context.groups[index]
            g = z.draw(context.seed, index).mul_(slope)
            g.add_(param, alpha=group["weight_decay"])
            adam = options["variant"] == "adam"
            held = moments.get(index) or [g.new_zeros(g.shape) for _ in range(1 + adam)]
            first, *others = moments[index] = [moment.to(g) for moment in held]
            if not adam:
                return param - group["lr"] * first.mul_(options["momentum"]).add_(g)
            first.lerp_(g, 1 - beta1)
            spread = (others[0].lerp_(g.square_(), 1 - beta2) / (1 - beta2**count)).sqrt_()
            return param - group["lr"] / (1 - beta1**count) * first / spread.add_(1e-8)

        return Outcome(loss, result, rounded_move(context, context.params.keys(), value), memory)
