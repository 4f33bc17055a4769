"""Run TRL's trainers, with `SubspaceUCB` in place of backprop. `forward_only` makes any other."""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .._extras import require
from .._rewards import RewardError
from .._rollouts import positions, takes
from .._served.blockwise import BlockwiseLoss
from .transformers import ForwardTrainer

require("trl", "trl")

from trl import DPOTrainer, GRPOTrainer, SFTTrainer  # noqa: E402

_TRUST_REGION = 0.8, 4.0  # a token may become five times as likely in a step, or a fifth as likely


class ForwardSFTTrainer(ForwardTrainer, SFTTrainer):
    """`trl.SFTTrainer` steps here as `ForwardTrainer` does."""


class ForwardDPOTrainer(ForwardTrainer, DPOTrainer):
    """`trl.DPOTrainer` steps here as `ForwardTrainer` does."""


class ForwardGRPOTrainer(ForwardTrainer, GRPOTrainer):
    """`trl.GRPOTrainer` steps here as `ForwardTrainer` does.

    Rollouts are sampled and scored outside the closure, as often as TRL's own would be.
    """

    epsilon_low: float
    epsilon_high: float

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._head = None
        needs_more = self._entropy_bonus_enabled or self.aux_loss_enabled
        trains = any(x.requires_grad for x in self.model.get_output_embeddings().parameters())
        if not (needs_more or trains or self.args.cast_lm_head_to_fp32):
            self._head = partial(_fused_head, BlockwiseLoss(self.model), self.temperature)

    def compute_loss(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """On fresh rollouts the old policy is the present one, so a trial needs the first call's.

        The ratio is 1 there, and its clip does nothing to backprop. A line search stops where the
        clip does, and at TRL's own, steps would be far too short.
        """
        if inputs.get("old_per_token_logps") is not None or self.loss_type == "cispo":
            return super().compute_loss(model, inputs, *args, **kwargs)
        key, known = id(inputs["completion_ids"]), self._forward_step.old_policy
        clip, self.epsilon_low, self.epsilon_high = (
            (self.epsilon_low, self.epsilon_high),
            *_TRUST_REGION,
        )
        try:
            inputs = inputs | {"old_per_token_logps": known.get(key)}
            loss = super().compute_loss(model, inputs, *args, **kwargs)
        finally:
            self.epsilon_low, self.epsilon_high = clip
        known.setdefault(key, torch.func.debug_unwrap(self._latest_logps).detach())
        return loss

    def _get_per_token_logps_and_entropies(self, model: Any, *args: Any, **kwargs: Any) -> Any:
        """Our head takes the place of TRL's, which off a GPU holds several copies of the logits."""
        if model is self.model and self._head is not None and kwargs.get("sampling_mask") is None:
            model = self._head
        if takes(self.model, "position_ids"):
            model = partial(_with_positions, model)
        found = super()._get_per_token_logps_and_entropies(model, *args, **kwargs)
        self._latest_logps = found[0].detach()
        return found

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> Tensor:
        """TRL takes NaN for None, and leaves out a completion that no function scores."""
        rewards = super()._calculate_rewards(*args, **kwargs)
        for row, column in rewards.isinf().nonzero()[:1].tolist():
            name, value = self.reward_func_names[column], rewards[row, column].item()
            raise RewardError(f"The reward `{name}` is {value} for completion {row}.")
        return rewards


def _with_positions(model: Any, **inputs: Any) -> Any:
    """Use `generate`'s positions. TRL counts the padding, which shifts GPT-2's learnt ones.

    A model that is given pictures places its tokens itself.
    """
    if any("pixel" in name for name in inputs):
        return model(**inputs)
    return model(**inputs, position_ids=positions(inputs["attention_mask"]))


def _fused_head(loss: BlockwiseLoss, temperature: float, *, labels: Tensor, **inputs: Any) -> Any:
    """The model as TRL calls it. The entropy that it logs comes from the same pass."""
    inputs |= {"use_cache": False}
    del inputs["fused_lm_head"]
    count = labels.shape[1]  # less any virtual tokens
    found = loss.by_token(inputs, labels[:, 1:], lambda x: x[:, -count:-1], temperature)
    return SimpleNamespace(log_probs=-found.losses, entropy=found.entropies.detach())
