"""These published forward-only optimizers have the same `step(closure)` as `SubspaceUCB`."""

from ._agzo import AGZO
from ._forward_gradient import ForwardGradient
from ._fzoo import FZOO
from ._low_rank import LOZO, SubZero
from ._mezo import MeZO

__all__ = ["AGZO", "FZOO", "LOZO", "ForwardGradient", "MeZO", "SubZero"]
