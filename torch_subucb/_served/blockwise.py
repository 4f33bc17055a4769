"""A language model's loss without its logits, which are its largest tensor by far."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd import Function

from .._directions.streams import working_dtype
from .._oracle.duals import is_packed
from .._packed import Packed
from .._sizes import at_a_time

IGNORED = -100
_BLOCK = 2**20  # logits, or weights of the head, that are held at a time
_FEWEST = 512  # words at a time
_WHOLE = "The model's head trains, or is no plain linear layer, so all the logits are held."


def _blocks(x: Tensor, weight: Tensor, bias: Any) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each block of words: the first, their rows of the head, and their logits in 32 bits."""
    height = max(at_a_time(_BLOCK, x) // max(x.shape), _FEWEST)
    for start in range(0, len(weight), height):
        words = slice(start, start + height)
        w = weight.matrices[0].rows(words, x.dtype) if isinstance(weight, Packed) else weight[words]
        yield start, w, F.linear(x, w, None if bias is None else bias[words]).to(working_dtype(x))


class _HeadAndLoss(Function):
    """The cross-entropy of `scale · (h Wᵀ + bias)`, capped by `cap` and over `temperature`.

    It runs over blocks of words with a running softmax, so W is unpacked once. The gradient with
    respect to h, the softmax's mean of W's rows less the target's row, is summed on the way.
    So are the likeliest token and, at a `temperature`, the entropy. They have no gradient.
    """

    @staticmethod
    def forward(
        ctx: Any,
        h: Tensor,
        weight: Tensor,
        bias: Any,
        targets: Tensor,
        scale: float,
        cap: float,
        temperature: float | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        scale, cap = scale / (temperature or 1), cap / (temperature or 1)
        counted, learns = targets != IGNORED, ctx.needs_input_grad[0]
        x, wanted = h.detach()[counted], targets[counted, None]
        total = x.new_zeros(len(x), 1, dtype=working_dtype(x))  # of exp(logit - top)
        top, target_logit, best = total - torch.inf, total + torch.nan, torch.zeros_like(wanted)
        mean_row, target_row = total.new_zeros(2, len(x), x.shape[1] * learns)
        mean_logit = torch.zeros_like(total)
        for start, w, z in _blocks(x, weight, bias):
            z = z if scale == 1 else z.mul_(scale)
            z = z.div_(cap).tanh_().mul_(cap) if cap else z
            slope = 1 - (z / cap).square() if cap and learns else None
            place = (wanted - start).clamp(0, len(w) - 1)
            here = place == wanted - start
            target_logit = z.gather(1, place).where(here, target_logit)

            highest, word = (z.amax(1, keepdim=True), best) if learns else z.max(1, keepdim=True)
            best = (start + word).where(highest > top, best)
            earlier, top = top, top.maximum(highest)
            p, shrink = (z - top if temperature else z.sub_(top)).exp_(), (earlier - top).exp()
            if temperature:
                mean_logit = mean_logit * shrink + z.mul_(p).sum(1, keepdim=True)
            total = total * shrink + p.sum(1, keepdim=True)
            if learns:
                mean_row.mul_(shrink).add_((p if slope is None else p.mul_(slope)).to(w) @ w)
                found = here[:, 0].nonzero()[:, 0]
                share = 1 if slope is None else slope.gather(1, place)[found]
                target_row[found] = w[place[found, 0]].to(total) * share
        ctx.counted, ctx.gradient = counted, (mean_row / total - target_row) * scale
        losses, entropies = (
            total.new_zeros(targets.shape).masked_scatter_(counted, top + total.log() - logit)
            for logit in (target_logit, mean_logit / total)
        )
        return losses, torch.full_like(targets, -1).masked_scatter_(counted, best), entropies

    @staticmethod
    def backward(ctx: Any, weights: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        gradient = ctx.gradient.new_zeros(*ctx.counted.shape, ctx.gradient.shape[1])
        gradient[ctx.counted] = ctx.gradient * weights[ctx.counted][:, None]
        return gradient, *[None] * 6


def _trains(module: nn.Module) -> bool:
    return any(x.requires_grad for x in module.parameters())


class _Reached(Exception):
    """Ends the model's pass at its head, and carries the result."""


class ByToken(NamedTuple):
    losses: Tensor
    likeliest: Tensor  # unless a gradient is wanted
    entropies: Tensor  # if a temperature is given


class BlockwiseLoss:
    """`BlockwiseLoss(model)(**batch)` is `model(**batch).loss`, but never holds the logits.

    The model is one of transformers' language models, with or without adapters. Making it runs the
    model on two tokens. A head that trains, or that is no plain linear layer, gets a warning, and
    the usual logits.
    """

    def __init__(self, model: Any) -> None:
        self.model, self._head = model, model.get_output_embeddings()
        self._cap = getattr(model.config.get_text_config(), "final_logit_softcapping", None) or 0
        self._scale = self._find_scale()
        if self._scale is None:
            warnings.warn(_WHOLE, RuntimeWarning, stacklevel=2)

    @torch.no_grad()
    def _find_scale(self) -> float | None:
        """By which the model multiplies its head's result, if it does no more than that and cap."""
        head, seen = self._head, []
        if type(head) is not nn.Linear or head.weight.is_meta or _trains(head):
            return None
        if is_packed(head.weight) and not isinstance(head.weight, Packed):
            return None
        ids = torch.ones(1, 2, dtype=torch.int64, device=self.model.device)
        names = ["input_ids", *["decoder_input_ids"] * self.model.config.is_encoder_decoder]
        with self._head.register_forward_hook(lambda *call: seen.append(call[2].clone())):
            logits = self.model(**dict.fromkeys(names, ids), use_cache=False).logits.float()
        if len(seen) != 1 or seen[0].shape != logits.shape:
            return None
        z, scale = seen[0].float(), 1.0
        if not (self._cap or z.equal(logits)):
            scale = ((z * logits).sum() / z.square().sum()).item()
        expected = (z / self._cap).tanh() * self._cap if self._cap else z * scale
        tolerance = 4 * torch.finfo(seen[0].dtype).eps * logits.norm()
        return scale if (expected - logits).norm() <= tolerance else None

    def by_token(
        self,
        inputs: Mapping[str, Any],
        targets: Tensor,
        select: Callable[[Tensor], Tensor],
        temperature: float | None = None,
    ) -> ByToken:
        """`select` takes the places that predict the `targets`, of a tensor like the logits."""
        if self._scale is None:
            logits = select(self.model(**inputs).logits).flatten(0, 1).float()
            logits = logits / temperature if temperature else logits
            losses = F.cross_entropy(logits, targets.flatten(), reduction="none")
            best = targets if torch.is_grad_enabled() else logits.argmax(1)
            entropies = torch.special.entr(logits.softmax(1)).sum(1) if temperature else losses
            return ByToken(*(x.view_as(targets) for x in (losses, best, entropies)))

        def instead(head: nn.Linear, args: tuple[Tensor]) -> None:
            operands = select(args[0]), head.weight, head.bias, targets.to(args[0].device)
            found.extend(_HeadAndLoss.apply(*operands, self._scale, self._cap, temperature))
            raise _Reached

        found: list[Tensor] = []
        with self._head.register_forward_pre_hook(instead), suppress(_Reached):
            self.model(**inputs)
        return ByToken(*found)

    def __call__(self, *, labels: Tensor, **inputs: Any) -> Tensor:
        if self.model.config.is_encoder_decoder:  # it makes the decoder's inputs of them
            inputs["labels"] = targets = labels
        else:
            targets = F.pad(labels[:, 1:], (0, 1), value=IGNORED)
        inputs, count = {"use_cache": False} | inputs, labels.shape[1]  # less any virtual tokens
        losses = self.by_token(inputs, targets, lambda x: x[:, -count:]).losses
        return losses.sum() / (targets != IGNORED).sum().to(losses.device)
