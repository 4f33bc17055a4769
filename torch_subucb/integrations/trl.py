"""TRL's trainers, with no backward pass. `forward_only` makes any other."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._extras import require
from .._rewards import RewardError
from .transformers import ForwardTrainer

require("trl", "trl")

from trl import DPOTrainer, GRPOTrainer, SFTTrainer  # noqa: E402


class ForwardSFTTrainer(ForwardTrainer, SFTTrainer):
    """`trl.SFTTrainer`, stepping as `ForwardTrainer` does."""


class ForwardDPOTrainer(ForwardTrainer, DPOTrainer):
    """`trl.DPOTrainer`, stepping as `ForwardTrainer` does."""


class ForwardGRPOTrainer(ForwardTrainer, GRPOTrainer):
    """`trl.GRPOTrainer`, stepping as `ForwardTrainer` does.

    Rollouts are sampled and scored outside the closure, as often as TRL's own would be.
    """

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> Tensor:
        """TRL takes NaN for None: a function that does not apply. But one of them must."""
        rewards = super()._calculate_rewards(*args, **kwargs)
        bad = rewards.isinf() | rewards.isnan().all(1, keepdim=True)
        for row, column in bad.nonzero()[:1].tolist():
            name, value = self.reward_func_names[column], rewards[row, column].item()
            raise RewardError(f"The reward `{name}` is {value} for completion {row}.")
        return rewards
