"""Turn a layer's gradient into the change in its weights. This is the default step's update.

At a rate of 1, a change moves the layer's outputs by their own length, whatever the size of the
gradient. There is no momentum, which would add up the bias of a guessed gradient.

Both functions are pure. Each takes a layer's `state`, and the `count` of steps that are in it. It
returns the change that a step subtracts, and the new state.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._constants import STEP
from .whitening import InputStatistics

State = dict[str, Tensor]  # empty before a layer's first step
_BLOCK = 4096  # outputs at a time, since a head's gradient is as large as the logits


def adapter_update(
    down: Tensor, up: Tensor, batch: State, state: State, count: int, mean_weight: float = 1.0
) -> tuple[Tensor, Tensor, State]:
    """Return the changes to the factors A and B of adapters `B A`, and their new state.

    Every tensor has a leading dimension for the adapters. `down` is A, of shape (rank, inputs),
    and `up` is B, of shape (outputs, rank). `batch` holds:

    - "down" and "up", the factors' gradients;
    - "inputs", the sums that `input_sums` gives;
    - "between", the second moment of A's outputs;
    - "spread", the typical length of the layer's outputs, in the units of B's.

    With a `mean_weight` above 1, A turns further toward the mean input.
    """
    inputs, restart = _inputs(batch, state, count)
    spread = _measured_once(state, "spread", batch["spread"], restart)

    # The update works in the basis in which A's outputs began white, so it does not matter how
    # the factors divide their scale. Neither is rescaled, so the adapter's function is untouched.
    moment = (batch["between"] + inputs.through(down)) / 2
    ridge = torch.where(
        _trace(moment) > 0, STEP.basis_ridge * _trace(moment), (spread / _norm(up)) ** 2
    )
    moment = moment + _eye(moment) * ridge.nan_to_num(1.0, posinf=1.0).clamp_min(1e-30)
    basis = _measured_once(state, "basis", torch.linalg.cholesky_ex(moment).L, restart)
    whiten = torch.linalg.solve_triangular(basis, _eye(basis), upper=False)

    # B's gradient is whitened across the rank, and its rows are normalised as in Adam.
    gradient = _unit(batch["up"] @ whiten.mT)
    up_gram = _running(state, "up_gram", gradient.mT @ gradient, count)
    step = _unit(gradient @ _inverse_root(up_gram))
    rows = _running(state, "rows", step.square().sum(-1, keepdim=True), count)
    up_change = spread * _unit(step * _row_scales(rows)) @ whiten

    # A's gradient is whitened across the rank too, and A moves in the metric of the inputs.
    gradient = _unit(basis.mT @ batch["down"])
    step = inputs.solve(gradient, mean_weight)
    gram = step @ gradient.mT
    down_gram = _running(state, "down_gram", _ratio(gram, _trace(gram)), count)
    mix = _inverse_root(down_gram)
    white_step = _ratio(mix @ step, (_trace(mix @ gram @ mix) / gram.shape[-1]).sqrt())
    # Through a large B, as a trained adapter has, that would move the outputs too far.
    farthest = STEP.down_reach * _ratio(spread, _norm(up @ basis))
    down_change = farthest.clamp_max(STEP.down_rate) * basis @ white_step

    new = {"mean": inputs.mean, "square": inputs.square, "spread": spread, "rows": rows}
    return (
        down_change,
        up_change,
        new | {"basis": basis, "up_gram": up_gram, "down_gram": down_gram},
    )


def weight_update(
    left: Tensor, right: Tensor, batch: State, state: State, count: int, *, bias: bool
) -> tuple[Tensor, Tensor, State]:
    """Return the change to a whole weight whose gradient is `leftᵀ right`, and its new state.

    `left` has shape (terms, outputs). `right` has shape (terms, inputs + 1), and its last column
    belongs to the bias. The change is `(left * scales)ᵀ solved`, and it is returned as `scales` and
    `solved`, so nothing as large as the weight is formed. `batch` holds "inputs" and "spread".
    """
    inputs, restart = _inputs(batch, state, count)
    spread = _measured_once(state, "spread", batch["spread"], restart)

    # The weight moves in the metric of the inputs, and its rows are normalised as in Adam.
    solved = inputs.solve_affine(right, bias=bias)
    gram = solved @ right.T
    squares = torch.cat([(gram @ block * block).sum(0) for block in left.split(_BLOCK, dim=1)])
    squares = squares.clamp_min(0)[:, None]  # of each output's movement
    rows = _running(state, "rows", _ratio(squares, squares.sum()), count)
    scales = _ratio(_row_scales(rows), squares.sum().sqrt()) * spread / math.sqrt(len(rows))

    new = {"mean": inputs.mean, "square": inputs.square, "spread": spread, "rows": rows}
    return scales[:, 0], solved, new


def _inputs(batch: State, state: State, count: int) -> tuple[InputStatistics, Tensor]:
    """Return the inputs' statistics, and whether this batch is unlike those before it."""
    new = InputStatistics.from_sums(batch["inputs"])
    if not count:
        return new, torch.ones_like(batch["spread"], dtype=torch.bool)
    old = InputStatistics(count, state["mean"], state["square"])
    return old.updated(batch["inputs"]), old.is_unlike(new)[..., None]


def _measured_once(state: State, name: str, value: Tensor, restart: Tensor) -> Tensor:
    """Return the first value that was not zero, or this one where `restart` is true."""
    if name not in state:
        return value
    return torch.where(restart | (_norm(state[name]) == 0), value, state[name])


def _running(state: State, name: str, value: Tensor, count: int) -> Tensor:
    """Return the mean of the recent values that are not zero, of which `value` is the latest."""
    if name not in state:
        return value
    mean = state[name].lerp(value, 1 / min(count + 1, STEP.moment_memory))
    return torch.where(_norm(value) > 0, mean, state[name])


def _row_scales(rows: Tensor) -> Tensor:
    """Return one over the root of each row's mean square, with a ridge for rows that are idle."""
    return (rows + STEP.row_ridge * rows.mean(-2, keepdim=True) + 1e-30).rsqrt()


def _inverse_root(gram: Tensor) -> Tensor:
    """Return a multiple of the inverse square root of `gram`, with a ridge.

    The Newton-Schulz iteration takes only products, so a GPU does not wait as it does for `eigh`.
    """
    eye, rank, ridge = _eye(gram), gram.shape[-1], STEP.rank_ridge
    root, inverse = (_ratio(gram, _trace(gram)) + eye * ridge / rank) / (1 + ridge), eye
    # Each iteration multiplies the least eigenvalue by 2.25, and four more make it converge.
    for _ in range(math.ceil(math.log(rank * (1 + ridge) / ridge, 2.25)) + 4):
        factor = torch.baddbmm(eye, inverse, root, beta=1.5, alpha=-0.5)
        root, inverse = root @ factor, factor @ inverse
    return inverse


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, and give zero where the denominator is zero."""
    return numerator / denominator.masked_fill(denominator == 0, torch.inf)


def _unit(matrix: Tensor) -> Tensor:
    return _ratio(matrix, _norm(matrix))


def _norm(matrix: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrix, dim=(-2, -1), keepdim=True)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)
