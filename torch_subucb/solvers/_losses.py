"""Express SciPy's robust losses, as residuals whose squares sum to them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import require_choice, require_positive
from ._bank import Array

Function = Callable[[Array], Array]
LOSSES: dict[str, Function] = {  # ρ(z), for z a squared residual
    "soft_l1": lambda z: 2 * np.expm1(np.log1p(z) / 2),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


def softening(loss: str | Function, scale: float) -> Function | None:
    """Return r ↦ sign(r) C √ρ(r²/C²). It is as smooth as the loss, so the same models fit it.

    A callable `loss` gives ρ and its two derivatives, as in SciPy.
    """
    require_positive("f_scale", scale)
    if not callable(loss):
        require_choice("loss", loss, ("linear", *LOSSES))
    if loss == "linear":
        return None
    rho = (lambda z: np.asarray(loss(z))[0]) if callable(loss) else LOSSES[loss]
    return lambda r: np.sign(r) * scale * np.sqrt(rho(np.square(r / scale)))
