"""TRL's trainers, with no backward pass. `forward_only` makes any other."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._extras import require
from .._rewards import RewardError
from .transformers import ForwardTrainer

require("trl", "trl")

from trl import DPOTrainer, GRPOTrainer, SFTTrainer  # noqa: E402

_WIDE_CLIP = 1.0, 20.0  # so that one unlikely token still cannot dominate a trial


class ForwardSFTTrainer(ForwardTrainer, SFTTrainer):
    """`trl.SFTTrainer`, stepping as `ForwardTrainer` does."""


class ForwardDPOTrainer(ForwardTrainer, DPOTrainer):
    """`trl.DPOTrainer`, stepping as `ForwardTrainer` does."""


class ForwardGRPOTrainer(ForwardTrainer, GRPOTrainer):
    """`trl.GRPOTrainer`, stepping as `ForwardTrainer` does.

    Rollouts are sampled and scored outside the closure, as often as TRL's own would be.
    """

    epsilon_low: float
    epsilon_high: float

    def compute_loss(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """On fresh rollouts the ratio is 1, so its clip does nothing to backprop.

        A line search would take the clip for curvature, and its steps would be far too short.
        """
        clip = self.epsilon_low, self.epsilon_high
        if inputs.get("old_per_token_logps") is None and self.loss_type != "cispo":
            self.epsilon_low, self.epsilon_high = _WIDE_CLIP
        try:
            return super().compute_loss(model, inputs, *args, **kwargs)
        finally:
            self.epsilon_low, self.epsilon_high = clip

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> Tensor:
        """TRL takes NaN for None: a function that does not apply. But one of them must."""
        rewards = super()._calculate_rewards(*args, **kwargs)
        bad = rewards.isinf() | rewards.isnan().all(1, keepdim=True)
        for row, column in bad.nonzero()[:1].tolist():
            name, value = self.reward_func_names[column], rewards[row, column].item()
            raise RewardError(f"The reward `{name}` is {value} for completion {row}.")
        return rewards
