"""Tell the user when much of a posterior's neighbourhood has a NaN or infinite density."""

import numpy as np

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._fitting.fit import Fit
from pymc_cc._model import Conditional

_N_DRAWS, _FEWEST_DRAWS, _WORK = 300, 20, 2e7  # small beside any fit
_N_CALLS = 60  # of a black box
_NOTICEABLE = 0.02  # a few of the fit's wide draws may well overflow


def check_defined(posterior: Conditional, fit: Fit) -> None:
    """Such points count as impossible, as in PyMC's own steps, and that changes the evidence."""
    if not posterior.dim or not np.isfinite(fit.quality.log_mean):
        return
    n_draws = int(np.clip(_WORK / fit.cost(posterior), _FEWEST_DRAWS, _N_DRAWS))
    n_draws = min(n_draws, _N_CALLS) if posterior.is_black_box else n_draws
    x, _ = fit.draw(np.random.default_rng(0), n_draws)
    undefined = ~(posterior.unchecked_log_density(x) < np.inf)
    if undefined.sum() <= _NOTICEABLE * n_draws + 3:
        return
    target, point = posterior.target, posterior.embed(x[undefined][:1])
    failing = target.graph.failing_terms(target.values(posterior.m, point))
    warn(
        f"The log density of {failing} is NaN "
        f"or plus infinity at {undefined.mean():.0%} of the points near the posterior under "
        f"{target.index.describe(posterior.m[0])}. They count as impossible. If they should not, "
        "look for an overflow, or a logarithm or root of a negative number.",
        PseudoPriorWarning,
    )
