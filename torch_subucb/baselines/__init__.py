"""Published forward-only optimizers, with the same `step(closure)` as `SubspaceUCB`."""

from ._forward_gradient import ForwardGradient
from ._fzoo import FZOO
from ._mezo import MeZO

__all__ = ["FZOO", "ForwardGradient", "MeZO"]
