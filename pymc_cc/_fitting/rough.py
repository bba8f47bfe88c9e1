"""What the densities of hubs alone have in common, whichever way the rest is integrated out."""

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

_WIDEST = 1.3  # of a bounded hub, whose tail is flat in unconstrained space


class RoughMarginal(Conditional):
    """Costly and a little rough, so differences are taken over half a standard deviation.

    Each call starts from what the last one found, so climb from one start at a time.
    """

    stride = 0.5

    def __init__(self, posterior: Conditional, hubs: Array, cost: float):
        free = posterior.free.copy()
        free[posterior.free] = hubs
        super().__init__(posterior.target, posterior.m, free, posterior.drawn, posterior.base)
        self.cost, self.is_black_box = int(cost), posterior.is_black_box
        self.widest = np.where(self.space.transformed[free], _WIDEST, np.inf)

    def is_differentiable(self, names: tuple[str, ...] | None = None) -> bool:
        return False
