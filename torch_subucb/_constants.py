"""These numbers steer a minibatch step. docs/method.md describes the step."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Guessing:
    """These constants say how guessed gradients become steps."""

    reliability: float  # the power of a response's explained share that weighs its layers
    speed: float  # times the rate
    mean_weight: float  # how many times less the mean input counts in their metric


@dataclass(frozen=True)
class StepConstants:
    # Which layers train.
    late: float = 0.4  # of the blocks; earlier ones cost the most, and respond the least linearly
    fewest_blocks: int = 4  # so that a shallow model still trains several
    least_memory: int = 2**26  # the default budget's bounds, so that a small model trains at all
    most_memory: int = 2**30  # and a large one stays near the memory of inference

    # The bandits.
    prior: float = 1.5  # samples for each of a write's outputs, that the residual path is worth
    enough: float = 3.0  # likewise, that F needs: with fewer, it misses what cancels much of c
    response_memory: int = 60  # steps for samples beyond those, since training changes F
    first_directions: int = 48  # that a stream's first steps may spend to get enough
    explore_ramp: float = 6.0  # steps that add one to the mean gap between two that explore
    explore_every: int = 16  # steps, at which that gap stops growing
    directions: int = 4  # in a step at most, as each takes a pass

    # A guess is biased, so its steps add up to a drift. A layer with an exact gradient, in the head
    # or at the stream's end, takes that drift out again. Where none trains, as with adapters on
    # attention alone, steps lean on the best guesses and on what all tokens share. They are also
    # longer, so that the line search can tell when they climb.
    corrected: Guessing = Guessing(reliability=0.25, speed=1.0, mean_weight=1.0)
    uncorrected: Guessing = Guessing(reliability=2.0, speed=2.0, mean_weight=100.0)
    exact: float = 0.99  # the explained share from which a guess counts as exact

    # The update. Rates are shares of the length of a layer's outputs.
    rate: float = 0.005  # of the first steps
    warm_up: int = 5  # steps, while the statistics are young
    decay_after: int = 30  # steps, from which the rate falls as one over the root of their number
    head_spread: float = 4.0  # stands in for an output layer's own, as a new head's is near zero
    down_rate: float = 10.0  # times the rate, that A moves beside a white A
    down_reach: float = 3.0  # times the rate, that this may move the layer's outputs
    input_memory: int = 20  # batches in the inputs' statistics, since training moves the inputs
    moment_memory: int = 50  # batches in the gradients' second moments
    ridge: float = 1 / 3  # of the inputs' mean variance
    basis_ridge: float = 1e-3  # of the trace of the second moment of A's outputs
    rank_ridge: float = 0.3  # of the mean eigenvalue, in whitening across an adapter's rank
    row_ridge: float = 0.01  # of the rows' mean second moment
    average_span: int = 8  # the weights' average spans about one in this many of the steps so far

    # The size of a step along shared directions.
    half_life: int = 150  # steps, after which a step is half of one that would minimise its batch
    hardest: float = 4.0  # times the mean slope, beyond which a batch's step grows no longer
    shared_movement: float = 0.05  # of a language model's layers' outputs, that such a step may be

    # Running means.
    outlier: float = 16.0  # times a running mean, beyond which a sample is an outlier
    window: int = 8  # steps that show a lasting change

    # The line search.
    sufficient: float = 0.1  # σ, the share of the first-order decrease that a step must bring
    shrink: float = 0.3  # β, so that a few trials span two orders of magnitude
    tries: int = 5  # trials a step, after which a fresh batch is the better buy
    caution: float = 0.9  # that a backtrack multiplies later steps by
    recovery: float = 1.02  # and that a step with none does, until they are back at the rate
    least_bend: float = 0.15  # of a step's first-order decrease; with less, the rate is raised
    movement: float = 0.5  # of h, that a step at such a raised rate may move it
    most_scale: float = 1e4  # times the rate, since a loss may have no curvature at all


STEP = StepConstants()
