"""Prior draws on the log scale, for estimating the probability that a constraint holds.

Half the draws of a Gamma(0.001, 0.001) are too small for a float. They would all be zero, and fail
a constraint such as ``a < b`` both ways round. Their logarithms keep their order, and come from

    log Gamma(a) = log Gamma(a + 1) + log(U) / a,  with U uniform (Marsaglia and Tsang 2000).
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._model.distributions.facts import family

_LOGS = 200.0, 350.0  # up to the first, logs are exact; at the second, a square is still a float
_LOG_ODDS = 20.0, 36.0  # beyond the second, a probability is rounded to one


def _below(x: Variable, start: float, ceiling: float) -> Variable:
    """Squeeze all that lies above ``start`` under a ceiling, smoothly and in the same order."""
    room = ceiling - start
    return pt.switch(x > start, ceiling - room**2 / (room + x - start), x)


def _log_gamma(alpha: Variable, shape: tuple[int, ...]) -> Variable:
    """A Gamma(a) variable is a Gamma(a + 1) times a uniform one to the power 1 / a."""
    boosted = pm.Gamma.dist(alpha + 1, 1, size=shape)
    return pt.log(boosted) - pm.Exponential.dist(1, size=shape) / alpha


def _exactly(rv: Variable, transform: Any, shape: tuple[int, ...]) -> Variable:
    kind, parameters = (family(rv), transform.name), rv.owner.inputs[2:]
    if kind == ("Gamma", "log"):
        return pt.log(parameters[1]) + _log_gamma(parameters[0], shape)
    if kind == ("InvGamma", "log"):
        return pt.log(parameters[1]) - _log_gamma(parameters[0], shape)
    if kind == ("LogNormal", "log"):
        return pm.Normal.dist(*parameters, size=shape)
    if kind in (("Beta", "logodds"), ("BetaClipped", "logodds")):
        return _log_gamma(parameters[0], shape) - _log_gamma(parameters[1], shape)
    if kind == ("Dirichlet", "simplex"):
        logs = _log_gamma(parameters[0], (*shape[:-1], shape[-1] + 1))
        logs = -_below(logs.max(-1, keepdims=True) - logs, *_LOGS)
        return (logs - logs.mean(-1, keepdims=True))[..., :-1]
    return transform.forward(rv, *rv.owner.inputs)


def transformed_draw(rv: Variable, transform: Any, shape: tuple[int, ...]) -> Variable:
    """Return a draw in the space of one transform, where it has a ``shape``: NaN if outside."""
    draw = _exactly(rv, transform, shape)
    if transform.name == "circular":
        return pt.switch(abs(draw) <= pt.pi, draw, pt.nan)
    if transform.name not in ("log", "logodds"):
        return draw
    return _below(-_below(-draw, *_LOGS), *(_LOGS if transform.name == "log" else _LOG_ODDS))
