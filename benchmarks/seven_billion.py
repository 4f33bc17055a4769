"""Peak memory for a model of Llama 2 7B's shape in bfloat16, worked out on paper.

It adds up the tensors that are alive at the worst moment, by the optimizer's own budgets. No
allocator is modelled, and nothing has been run at this size.
"""

from __future__ import annotations

from torch_subucb._oracle.tracing.wiring import LATE, MOST_GROUPS

from torch_subucb._optimizer.plan import LANES_SHARE
from torch_subucb._optimizer.rules.minibatch.pace import TRAIL_RANK
from torch_subucb._optimizer.rules.minibatch.probing import INPUTS_SHARE, STATE_SHARE

from .common import print_table

LAYERS, WIDTH, INNER, WORDS, RANK = 32, 4096, 11008, 32000, 8
_BLOCK = [(WIDTH, WIDTH)] * 4 + [(INNER, WIDTH)] * 2 + [(WIDTH, INNER)]
SHAPES = _BLOCK * LAYERS + [(WORDS, WIDTH)] * 2
WEIGHTS = 2 * sum(rows * columns for rows, columns in SHAPES)
ADAPTERS = 4 * LAYERS * 2 * 2 * RANK * WIDTH  # on q and v, in float32


def inference(tokens: int) -> float:
    """The loss holds the logits in 16 bits, in 32, and their log-softmax."""
    return WEIGHTS + 10 * tokens * WORDS


def ours(tokens: int, lora: bool) -> float:
    each, blocks = 4 * WIDTH * WIDTH, int(LATE * LAYERS) + 1
    layers = min(blocks * (1 if lora else 3), int(STATE_SHARE * WEIGHTS // each))
    state = each * min(layers + 4, 2 * layers)  # four of the responses are replaced at a time
    state += ADAPTERS if lora else 4 * TRAIL_RANK * (WIDTH + INNER) * layers
    columns = layers * (MOST_GROUPS * WIDTH if lora else ((MOST_GROUPS + 1) * WIDTH + INNER) / 3)
    # With all weights, a step is held as factors: a row for each token, or a whole matrix.
    step = 4 * min(tokens, WIDTH) * (layers * (3 * WIDTH + columns / layers) + WORDS + WIDTH)
    room = INPUTS_SHARE * WEIGHTS + (0 if lora else step)
    inputs = 2 * tokens * columns * (2 * tokens * columns <= room)
    lane = 4 * 2 * tokens * INNER
    lanes = min(5, 1 + LANES_SHARE * WEIGHTS // lane) * lane
    in_layers = lanes + 3 * 4 * tokens * WIDTH * 5  # and attention's temporaries for each
    at_loss = 12 * tokens * WORDS  # the logits and their gradient, in 16 and in 32 bits
    afterwards = 0 if lora else step + 12 * tokens * WORDS
    stem = 2 * tokens * WIDTH
    return WEIGHTS + state + stem + max(inputs + max(in_layers, at_loss), afterwards)


def checkpointed(tokens: int, lora: bool) -> float:
    """AdamW, with each block's input kept. Gradients and moments are in the weights' dtype."""
    saved = 2 * tokens * WIDTH * LAYERS + 14 * tokens * WORDS
    return WEIGHTS + saved + 3 * (ADAPTERS if lora else WEIGHTS)


if __name__ == "__main__":
    rows = [
        [
            f"{tokens:,}",
            "LoRA" if lora else "all weights",
            f"{inference(tokens) / 2**30:.1f} GiB",
            *(f"{peak(tokens, lora) / inference(tokens):.2f}" for peak in (ours, checkpointed)),
        ]
        for tokens in (1024, 4096)
        for lora in (True, False)
    ]
    print_table(["tokens", "trainable", "inference", "SubspaceUCB", "AdamW, checkpointing"], rows)
