"""The default step, written out for LoRA on a Llama. A test holds it to `SubspaceUCB`.

It explores at every step, as `directions=2` does. It leaves out what only saves time or memory, the
head's own training, and the line search's tuning of the rate.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_subucb._bandit.response import Response, Samples
from torch_subucb._constants import STEP
from torch_subucb._directions.streams import derive
from torch_subucb._directions.sums import Use, adapter_sums, named_sums
from torch_subucb._directions.update import adapter_update


class ReferenceStep:
    def __init__(self, blocks: list[Any], seed: int) -> None:
        self.blocks, self.seed, self.steps = blocks, seed, 0
        self.writers = [
            x for block in blocks for x in (block.self_attn.o_proj, block.mlp.down_proj)
        ]
        self.responses = [Response() for _ in self.writers]
        self.layers = {  # each with the number of its sublayer
            layer: 2 * number + (part is block.mlp)
            for number, block in enumerate(blocks)
            for part in (block.self_attn, block.mlp)
            for layer in part.children()
            if hasattr(layer, "lora_A")
        }
        self.states: dict[Any, Any] = {layer: {} for layer in self.layers}

    def step(self, closure: Callable[[], Tensor]) -> None:
        loss, h, c, writes, calls = self.observe(closure)
        scored = c.any(2)
        self.responses = [Response(**vars(x) | {"age": x.age + 1}) for x in self.responses]
        taught = self.explore(closure, scored)
        responses = self.responses if self.steps else taught  # a lesson counts from the next step
        self.responses, self.steps = taught, self.steps + 1

        # Each bandit estimates the gradient at its write, and autograd takes it into the sublayer.
        arms = [x.best_arms(c.flatten(0, 1), c.flatten(0, 1)).view_as(c) for x in responses]
        grads = torch.autograd.grad(writes, [y for _, y in calls.values()], arms)
        weights = torch.stack([x.explained for x in responses]) ** STEP.corrected.reliability
        weights /= weights.square().mean().sqrt()
        changes = {}
        for (layer, (x, y)), g in zip(calls.items(), grads, strict=True):
            changes |= self.update(layer, x, y.detach(), g, weights[self.layers[layer]])

        # The line search only guards. The slope is measured from how the trial moved h.
        rate = STEP.rate * min(self.steps / STEP.warm_up, 1)
        rate /= math.sqrt(1 + (self.steps - 1) / STEP.decay_after)
        start = {param: param.data for param in changes}
        for _ in range(STEP.tries):
            for param, change in changes.items():
                param.data = start[param] - rate * change
            value, moved = self.observe(closure)[:2]
            if value < loss and value <= loss + STEP.sufficient * (c * (moved - h)).sum():
                return
            rate *= STEP.shrink
        for param, value in start.items():
            param.data = value

    def observe(self, closure: Callable[[], Tensor]) -> tuple[Any, ...]:
        """Return the loss, the output h, c = ∂L/∂h, the writes, and each layer's x and y."""
        calls, writes, outputs = {}, [], []

        def cut(_: Any, __: Any, y: Tensor) -> Tensor:  # no gradient passes into another sublayer
            writes.append(y)
            return y.detach()

        def read(_: Any, __: Any, h: Tensor) -> Tensor:
            outputs.append(h.detach().requires_grad_())
            return outputs[0]

        with ExitStack() as hooks:
            for layer in self.layers:
                keep = lambda layer, x, y: calls.update({layer: (x[0], y)})  # noqa: E731
                hooks.enter_context(layer.register_forward_hook(keep))
            for writer in self.writers:
                hooks.enter_context(writer.register_forward_hook(cut))
            hooks.enter_context(self.blocks[-1].register_forward_hook(read))
            loss = closure()
        return (
            loss.detach(),
            outputs[0].detach(),
            *torch.autograd.grad(loss, outputs),
            writes,
            calls,
        )

    @torch.no_grad()
    def explore(self, closure: Callable[[], Tensor], scored: Tensor) -> list[Response]:
        """Push the first write. The stream's tangent after each write then teaches its bandit."""
        noise = torch.Generator().manual_seed(derive(derive(self.seed, self.steps), "push", 0))
        tangents = []

        def push(_: Any, __: Any, y: Tensor) -> Tensor:
            u = torch.zeros_like(y)
            u[scored] = torch.randn(u[scored].shape, generator=noise, dtype=y.dtype)
            return forward_ad.make_dual(y, u)

        def read(stream: Tensor) -> None:
            tangents.append(forward_ad.unpack_dual(stream).tangent[scored])

        with forward_ad.dual_level(), sdpa_kernel(SDPBackend.MATH), ExitStack() as hooks:
            hooks.enter_context(self.writers[0].register_forward_hook(push))
            for block in self.blocks:
                norm = block.post_attention_layernorm
                hooks.enter_context(norm.register_forward_pre_hook(lambda _, x: read(x[0])))
                hooks.enter_context(block.register_forward_hook(lambda _, __, y: read(y)))
            closure()
        counted = (Response(**vars(x) | {"directions": x.directions + 1}) for x in self.responses)
        return [x.updated(Samples(u, tangents[-1])) for x, u in zip(counted, tangents, strict=True)]

    @torch.no_grad()
    def update(
        self, layer: Any, x: Tensor, y: Tensor, g: Tensor, weight: Tensor
    ) -> dict[Any, Tensor]:
        """Return the changes of A and B that move the layer's outputs by their own length."""
        factors, scale = (
            (layer.lora_A.default.weight, layer.lora_B.default.weight),
            layer.scaling["default"],
        )
        down, up = (factor[None] for factor in factors)
        x, y, g = (rows.flatten(0, 1)[None] for rows in (x, y, g * scale))
        lengths = y.norm(dim=2)
        batch = named_sums(
            adapter_sums(Use(x, g, lengths, x.new_ones(x.shape[1])), down, up), down, up
        )
        batch["between"] = batch["between"] / x.shape[1]
        batch["spread"] = lengths.log().mean().exp().view(1, 1, 1) / scale
        *changes, self.states[layer] = adapter_update(
            down, up, batch, self.states[layer], self.steps - 1
        )
        return {factor: weight * change[0] for factor, change in zip(factors, changes, strict=True)}
