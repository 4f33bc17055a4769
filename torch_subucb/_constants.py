"""Every number that steers a minibatch step. docs/method.md describes the step."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class StepConstants:
    # Which layers train.
    late: float = 0.4  # of the blocks; earlier ones cost the most, and respond the least linearly
    fewest_blocks: int = 4  # so that a shallow model still trains several
    negligible: float = 0.05  # of the sublayers' weight, that a step may leave out to save time
    least_memory: int = 2**26  # the default budget's bounds, so that a small model trains at all
    most_memory: int = 2**30  # and a large one stays near the memory of inference

    # The bandits. Costs are in forward passes.
    noise: float = 1.5  # a token's own response varies by this much of their mean's energy
    response_memory: int = 250  # steps, since training changes the responses
    first_allowance: float = 16.0  # to explore at once, as nothing trains before it is explored
    allowance: float = 0.1  # and then for each step
    least_cost: float = 0.06  # of a direction, however late its sublayer: tangents have overheads
    directions: int = 4  # in a pass that explores, as each holds activations of its own
    reliability: float = 2.0  # the power of a response's explained share that weighs its layers

    # From arms to weights.
    input_memory: int = 20  # batches in the inputs' statistics, since training moves the inputs
    ridge: float = 1 / 3  # of the inputs' mean variance
    narrow: int = 64  # inputs, beyond which a layer can fit each row by its own input
    mean_weight: float = 1 / 8  # that each further input adds to its `_excess_width`
    factor_ridge: float = 0.1  # of the two factors' mean eigenvalue, as B begins at zero

    # The step's size.
    half_life: int = 150  # steps, after which a step is half of one that would minimise its batch
    hardest: float = 4.0  # times the mean slope, beyond which a batch's step grows no longer
    outlier: float = 16.0  # times a running mean, beyond which a sample is an outlier
    window: int = 8  # steps that show a lasting change
    movement: float = 0.5  # of h, that a step which minimises a batch may move it
    head_movement: float = 2.0  # likewise of the head's outputs, or of 1
    shared_movement: float = 0.05  # likewise of a language model's layers, along shared directions

    # The line search.
    sufficient: float = 0.1  # σ, the share of the first-order decrease that a step must bring
    shrink: float = 0.3  # β, so that a few trials span two orders of magnitude
    tries: int = 5  # trials a step, after which a fresh batch is the better buy


STEP = StepConstants()
