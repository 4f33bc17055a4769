"""Compute a language model's loss without its logits, which are its largest tensor by far."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._directions.streams import working_dtype
from .._forward_mode.duals import has_tangent
from .._hooks.hooks import Hooks
from .._packed import Packed
from .._tensors import at_a_time, is_packed

IGNORED = -100
_BLOCK = 2**20  # logits, or weights of the head, that are held at a time
_FEWEST = 512  # words at a time
_WHOLE = "The model's head trains, or is no plain linear layer, so all the logits are held."
_UNLIKE = "The model's loss is not the usual cross-entropy, so it is used, with all the logits."
_LOSS_OPTIONS = ("num_items_in_batch", "shift_labels", "ignore_index", "output_router_logits")


def _blocks(x: Tensor, weight: Tensor, bias: Any) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Yield each block's first word, its rows of the head, and its logits in 32 bits."""
    height = max(at_a_time(_BLOCK, x) // max(x.shape), _FEWEST)
    for start in range(0, len(weight), height):
        words = slice(start, start + height)
        w = weight.matrices[0].rows(words, x.dtype) if isinstance(weight, Packed) else weight[words]
        yield start, w, F.linear(x, w, None if bias is None else bias[words]).to(working_dtype(x))


class ByToken(NamedTuple):
    losses: Tensor
    likeliest: Tensor  # unless a gradient is wanted
    entropies: Tensor  # if a temperature is given


def head_and_loss(
    h: Tensor, head: Any, targets: Tensor, scale: float, cap: float, temperature: float | None
) -> ByToken:
    """Return the cross-entropy of `scale · head(h)`, capped by `cap` and over `temperature`.

    It runs over blocks of words with a running softmax, so W is unpacked once. The gradient with
    respect to h, the softmax's mean of W's rows less the target's row, is summed on the way. A term
    that is linear in h, and whose value is zero, then hands it to either mode of differentiation.
    """
    scale, cap = scale / (temperature or 1), cap / (temperature or 1)
    counted, learns = targets != IGNORED, h.requires_grad or has_tangent(h)
    rows, wanted = h[counted], targets[counted, None]
    x = rows.detach()
    total = x.new_zeros(len(x), 1, dtype=working_dtype(x))  # of exp(logit - top)
    top, target_logit, best = total - torch.inf, total + torch.nan, torch.zeros_like(wanted)
    mean_row, target_row = total.new_zeros(2, len(x), x.shape[1] * learns)
    mean_logit = torch.zeros_like(total)
    for start, w, z in _blocks(x, head.weight, head.bias):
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
    losses, entropies = (top + total.log() - logit for logit in (target_logit, mean_logit / total))
    if learns:
        losses = (
            losses + ((rows - x) * (mean_row / total - target_row)).sum(1, keepdim=True) * scale
        )
    return ByToken(
        total.new_zeros(targets.shape).index_put((counted,), losses[:, 0]),
        torch.full_like(targets, -1).masked_scatter_(counted, best),
        total.new_zeros(targets.shape).masked_scatter_(counted, entropies),
    )


class _Reached(Exception):
    """It ends the model's pass at its head."""


class BlockwiseLoss:
    """`BlockwiseLoss(model)(**batch)` is `model(**batch).loss`, but never holds the logits.

    The model is one of transformers' language models, with or without adapters. Its own loss is
    compared with this one on a few tokens, once for each set of the loss's options. If they differ,
    or if the head trains or is no plain linear layer, the model's own is used, with a warning.
    """

    def __init__(self, model: Any) -> None:
        self.model, self._head = model, model.get_output_embeddings()
        self._shape: tuple[float, float] | None = None  # the logits' scale, and their cap or 0
        self._agrees: dict[tuple[str, ...], bool] = {}  # by the names of the options
        head = self._head
        is_plain = type(head) is nn.Linear and not head.weight.is_meta
        is_plain = is_plain and not any(x.requires_grad for x in head.parameters())
        if is_plain and (isinstance(head.weight, Packed) or not is_packed(head.weight)):
            self._agrees[()] = self._check({})
        if self._shape is None:
            warnings.warn(_WHOLE, RuntimeWarning, stacklevel=2)

    @torch.no_grad()
    def _check(self, options: Mapping[str, Any]) -> bool:
        """Put known numbers in place of the head's result, and see what the model makes of them."""
        labels = torch.tensor([[3, 1, 2, 0, IGNORED]], device=self.model.device)
        options = dict(options)
        if "shift_labels" in options:
            options["shift_labels"] = labels.where(labels != 1, 2)
        given = list[Tensor]()

        def known(call: Any, h: Tensor) -> Tensor:
            size = h.shape[1] * self._head.out_features
            z = 4 * torch.arange(size, device=h.device).sin().view(1, h.shape[1], -1)
            z[0, -1, 0], z[0, -1, 1] = 2.0**-6, 2.0**24  # no target is predicted there
            given.append(z.clone())
            return z

        with Hooks() as hooks:
            for module in self.model.modules():
                hooks.set(module, "training", False)
            hooks.around(self._head, known)
            output = self.model(
                input_ids=labels.abs() % 4, labels=labels, use_cache=False, **options
            )
        logits = output.logits.float()
        if len(given) != 1 or given[0].shape != logits.shape:
            return False
        scale, largest = 2**6 * logits[0, -1, 0].item(), logits[0, -1, 1].item()
        cap = largest if largest < scale * 2**23 else 0.0
        scale = cap * math.atanh(scale / 2**6 / cap) * 2**6 if cap else scale
        expected = (given[0] * scale / cap).tanh() * cap if cap else given[0] * scale
        if not torch.allclose(logits, expected, rtol=0.01, atol=1e-3):
            return False
        self._shape, targets = (scale, cap), self._targets(labels, options)
        losses = F.cross_entropy(logits[0, -labels.shape[1] :], targets[0], reduction="none")
        ours = self._reduced(losses, targets, options, output)
        return math.isclose(ours.item(), output.loss.item(), rel_tol=1e-4)

    def by_token(
        self,
        inputs: Mapping[str, Any],
        targets: Tensor,
        select: Callable[[Tensor], Tensor],
        temperature: float | None = None,
    ) -> ByToken:
        """`select` takes the places that predict the `targets`, of a tensor like the logits."""
        if self._shape is not None:
            return self._run(inputs, targets, select, temperature)[0]
        logits = select(self.model(**inputs).logits).flatten(0, 1).float()
        logits = logits / temperature if temperature else logits
        losses = F.cross_entropy(logits, targets.flatten(), reduction="none")
        best = targets if torch.is_grad_enabled() else logits.argmax(1)
        entropies = torch.special.entr(logits.softmax(1)).sum(1) if temperature else losses
        return ByToken(*(x.view_as(targets) for x in (losses, best, entropies)))

    def _run(
        self, inputs: Mapping[str, Any], targets: Tensor, select: Any, temperature: float | None
    ) -> tuple[ByToken, Any]:
        """Return the tokens' figures, and the model's output if that holds a router's loss."""
        found, output, config = list[ByToken](), None, self.model.config.get_text_config()
        routes = inputs.get("output_router_logits", getattr(config, "output_router_logits", False))

        def instead(call: Any, h: Tensor) -> Tensor:
            assert self._shape is not None
            operands = select(h), self._head, targets.to(h.device)
            found.append(head_and_loss(*operands, *self._shape, temperature))
            if routes and "labels" not in inputs:
                return h[..., :0]
            raise _Reached

        with Hooks() as hooks, suppress(_Reached):
            hooks.around(self._head, instead)
            output = self.model(**inputs)
        return found[0], output

    def _targets(self, labels: Tensor, options: Mapping[str, Any]) -> Tensor:
        targets = options.get("shift_labels", labels)
        if "shift_labels" not in options and not self.model.config.is_encoder_decoder:
            targets = F.pad(labels[:, 1:], (0, 1), value=IGNORED)
        return targets.masked_fill(targets == options.get("ignore_index", IGNORED), IGNORED)

    def _reduced(self, losses: Tensor, targets: Tensor, options: Any, output: Any) -> Tensor:
        count = options.get("num_items_in_batch", (targets != IGNORED).sum())
        loss = losses.sum() / torch.as_tensor(count, device=losses.device)
        balance = getattr(output, "aux_loss", None)
        if balance is None or self.model.config.is_encoder_decoder:
            return loss
        weight = getattr(self.model.config.get_text_config(), "router_aux_loss_coef", 0.0)
        return loss + weight * torch.as_tensor(balance, device=loss.device)

    def __call__(self, *, labels: Tensor, **inputs: Any) -> Tensor:
        options = {name: inputs[name] for name in _LOSS_OPTIONS if inputs.get(name) is not None}
        if self._shape is not None and tuple(options) not in self._agrees:
            self._agrees[tuple(options)] = self._check(options)
        if not self._agrees.get(tuple(options)):
            if self._shape is not None:
                warnings.warn(_UNLIKE, RuntimeWarning, stacklevel=1)
            return self.model(**inputs, labels=labels).loss
        if self.model.config.is_encoder_decoder:  # it makes the decoder's inputs of them
            inputs["labels"] = labels
        targets, count = self._targets(labels, options), labels.shape[1]  # less any virtual tokens
        found, output = self._run(
            {"use_cache": False} | inputs, targets, lambda x: x[:, -count:], None
        )
        return self._reduced(found.losses, targets, options, output)
