"""Every number that steers a minibatch step. docs/method.md describes the step."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class StepConstants:
    # Which layers train.
    late: float = 0.4  # of the blocks; earlier ones cost the most, and respond the least linearly
    fewest_blocks: int = 4  # so that a shallow model still trains several
    few_outputs: int = 4  # an example, below which only values see enough of it to learn

    # Memory, as shares of the weights', so that training stays near inference.
    state_share: float = 0.1  # for the responses and the inputs' moments
    inputs_share: float = 0.125  # for the layers' inputs within a step
    least_room: int = 2**25  # bytes for either, or a small model could train next to nothing
    whole_covariance: int = 1024  # inputs; a wider layer's would be too dear to keep and to factor

    # The responses.
    noise: float = 1.5  # a token's own response varies by this much of their mean's energy
    even: float = 2.0  # the most that a weak sample is amplified, since its noise is too
    drift: float = 0.004  # of what is known, that a step makes stale by moving the weights
    untested: float = 0.3  # the trust in an estimate that no sample has tested: it is mostly noise
    tests_kept: float = 0.8  # of the earlier tests' weight, so that trust follows a moving estimate
    absent: float = 0.9  # of its variance, kept by a layer that did not run, so others get a turn

    # Exploring, in forward passes.
    worthwhile: float = 0.003  # the fall in the layers' mean variance that pays for one
    unknown: float = 0.5  # the variance above which a layer is explored, whether that pays or not
    first_allowance: float = 16.0  # at once, because a layer cannot train before it is explored
    allowance: float = 0.3  # and then for each step, to keep up with the drift
    least_cost: float = 0.06  # of a direction, however late its layer: tangents have overheads
    most_directions: int = 4  # in a pass, as each holds activations of its own

    # From arms to weights.
    ridge: float = 1.0  # of the inputs' variance, so that directions seldom seen stay bounded
    narrow: int = 384  # inputs, below which there are fewer such directions, and less ridge
    text_mean: float = 8.0  # the mean input's weight in a text, whose tokens share much to learn
    factor_ridge: float = 0.1  # of BᵀB's mean eigenvalue, as B begins with a low rank
    most_up: float = 8.0  # B's step against A's: it has few inputs, so less noise
    moments_memory: int = 30  # batches, since training moves the inputs
    refresh: int = 4  # steps between updates of known moments, which each cost a product

    # The step's size: the decrease that its slope predicts.
    first_guess: float = 1 / 3  # of the loss: what would minimise a batch, until trials show it
    cancelling: float = 1e-3  # of its scale, below which a loss is a difference, as GRPO's is
    share: float = 0.5  # of that size, for the head and for the layers; the whole fits noise
    half_life: int = 300  # steps, after which they are half as long, to average the noise out
    first_scale: float = 0.5  # the step scale, which then has room to go either way
    first_value_scale: float = 0.1  # for a text's values alone, whose first guesses are noise
    least_scale: float = 0.01  # low enough that a guess which has stopped paying does little harm
    steering: float = 0.4  # in log scale, for a usual slope; one noisy batch must not decide
    most_score: float = 1.5  # times the usual slope, that an outlier counts for
    early: int = 32  # steps in which the scale is steered every second step, not every fourth
    longest_momentum: int = 30  # steps; older ones say little of today's scale
    momentum_rank: int = 32  # of a large weight's sketch of them, which must be far smaller than it
    smoothing: int = 10  # steps in a running mean, which must follow the curvature as it changes
    farthest: int = 50  # times a trial's size that its parabola is trusted
    hardest: float = 1.5  # times the usual step, so that one hard batch does not dominate

    # Guards.
    reach: float = 0.5  # of h, that a step may move it: a new head makes the layers look flat
    too_far: float = 4.0  # times that, beyond which a step is refused, whatever it gains
    head_reach: float = 2.0  # of the head's outputs, or of 1: a softmax saturates, and looks flat
    tied_share: float = 0.1  # of a tied head's step, that counts as moving h through the embedding
    visible: int = 8  # rounding errors of h that a change must exceed, to be measured
    tries: int = 3  # trials a step, after which a fresh batch is the better buy
    first_tries: int = 12  # since the first guess may be wrong by orders of magnitude
    shrink: float = 0.3  # of a refused step, so that three tries span an order of magnitude
    caution: float = 0.8  # of later steps, for each refusal, which the parabolas never see


STEP = StepConstants()
