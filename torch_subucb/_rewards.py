"""Learn from a reward that has no gradient.

Outputs are sampled from the model and scored, and the closure weights their log-probabilities. That
is a loss on the output layer like any other, so it takes the fast path.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ._checks import require_count
from ._rollouts import Rollouts

Reward = Callable[[list[Any], list[int]], Any]
_MASKED = 1e3  # below the largest logit


class RewardError(ValueError):
    """A reward function raised, or did not give one finite number or None for each output."""


@dataclass
class RewardClosure:
    """It holds what `reinforce` returns.

    `rewards` has a row for each example, with NaN for None.
    """

    loss: Callable[[], Tensor]
    rewards: Tensor

    def __call__(self) -> Tensor:
        return self.loss()


def reinforce(
    model: Any,
    inputs: Any,
    reward: Reward,
    *,
    samples: int = 8,
    tokenizer: Any = None,
    **generation: Any,
) -> RewardClosure:
    """Sample the model's outputs, score them, and return a closure whose step raises the reward.

    Args:
        model: It gives logits over classes, or else `generation` is given and it writes text.
        inputs: The model's keyword arguments, or its one argument. A decoder's prompts are padded
            on the left.
        reward: `reward(outputs, examples)` gives a number for each output, and is called once.
            An output is a class's index, or a list of token ids. `examples` has each one's row in
            the batch. None leaves an output out.
        samples: How many outputs are drawn for each example. They are compared with one another.
            Classes are drawn without replacement, so there may be fewer.
        tokenizer: If it is given, outputs are decoded to text.
        generation: For `model.generate`, such as `max_new_tokens`. The checkpoint's own settings
            for sampling are not used.

    Example:
        >>> from torch_subucb import SubspaceUCB
        >>> model, x, wanted = torch.nn.Linear(3, 3), torch.eye(3), [2, 0, 1]
        >>> def right(outputs, examples):
        ...     return [output == wanted[n] for output, n in zip(outputs, examples)]
        >>> optimizer = SubspaceUCB(model.parameters())
        >>> for _ in range(20):
        ...     loss = optimizer.step(reinforce(model, x, right))
        >>> model(x).argmax(1).tolist()
        [2, 0, 1]
    """
    require_count("samples", samples)
    if samples < 2:
        raise ValueError("samples must be at least 2, since they are compared with one another.")
    if generation or tokenizer is not None:
        return _for_text(model, inputs, reward, samples, tokenizer, generation)

    def logits() -> Tensor:
        output = model(**inputs) if isinstance(inputs, Mapping) else model(inputs)
        return getattr(output, "logits", output).float()

    with torch.no_grad():
        if (first := logits()).ndim != 2:
            raise ValueError(
                f"The logits have shape {tuple(first.shape)}, not (examples, classes). For "
                "generated text, pass max_new_tokens."
            )
        drawn = _distinct(first, samples)
    rewards = _scored(reward, drawn.flatten().tolist(), drawn.shape[1])
    weights = _weights(rewards).to(first)
    return RewardClosure(
        lambda: -(logits().log_softmax(1).gather(1, drawn) * weights).sum(), rewards
    )


def _distinct(logits: Tensor, samples: int) -> Tensor:
    """Draw without replacement, so that a model that is sure of a wrong class meets the right one.

    That is the top of the logits plus Gumbel noise. A class that is masked out is never drawn.
    """
    noisy = logits - torch.empty_like(logits).exponential_().log()
    top, drawn = noisy.topk(min(samples, logits.shape[1]))
    return drawn.where(top > top[:, :1] - _MASKED, drawn[:, :1])


def _weights(rewards: Tensor) -> Tensor:
    """Each example's better samples share its weight, by how far they beat its mean.

    With no negative weights the loss is a cross-entropy, whose curvature guards the step. Where
    one class is right and was drawn, it is that class's.
    """
    gains = (rewards - rewards.nanmean(1, keepdim=True)).nan_to_num().clamp_min(0)
    gains *= rewards > rewards.nan_to_num(math.inf).amin(1, keepdim=True)  # whatever the rounding
    return F.normalize(gains, p=1, dim=1, eps=1e-300) / len(rewards)


def _scored(reward: Reward, outputs: list[Any], samples: int) -> Tensor:
    examples = [number // samples for number in range(len(outputs))]
    return checked_rewards(lambda: reward(outputs, examples), outputs).view(-1, samples)


def checked_rewards(call: Callable[[], Any], outputs: Sequence[Any]) -> Tensor:
    """Return the rewards in float64, on the CPU. None becomes NaN."""
    try:
        found = call()
    except Exception as error:
        raise RewardError(f"The reward function raised {type(error).__name__}: {error}") from error
    try:
        items = found.tolist() if torch.is_tensor(found) else found
        values = [value if value is None else float(value) for value in items]
    except (TypeError, ValueError, RuntimeError):
        raise RewardError(f"The reward must be a list of numbers, not {found!r:.100}.") from None
    if len(values) != len(outputs):
        raise RewardError(f"The reward has {len(values)} values for {len(outputs)} outputs.")
    for value, output in zip(values, outputs, strict=True):
        if value is not None and not math.isfinite(value):
            raise RewardError(f"The reward is {value} for the output {output!r:.100}.")
    numbers = [math.nan if value is None else value for value in values]
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def _for_text(
    model: Any,
    inputs: Any,
    reward: Reward,
    samples: int,
    tokenizer: Any,
    generation: dict[str, Any],
) -> RewardClosure:
    rollouts = Rollouts(model, inputs, samples, tokenizer, generation)
    outputs = rollouts.answers()
    if tokenizer is not None:
        outputs = tokenizer.batch_decode(outputs, skip_special_tokens=True)
    rewards = _scored(reward, outputs, samples)
    return RewardClosure(rollouts.weighted_loss(_weights(rewards)), rewards)
