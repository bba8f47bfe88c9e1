"""Measure a likelihood that the table does not know, to see whether it has its constants."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_cc._graph import BatchFunction
from pymc_cc._model.distributions.facts import facts_of
from pymc_cc._model.reading.variables import StartingValues
from pymc_cc._numerics import Array, log_sum_exp, zero_where_undefined

_OFFSETS = np.sinh(np.linspace(-14, 14, 2801)) / 100  # fine near the datum, and far-reaching
_COUNTS = np.arange(2000.0)
_MAX_ELEMENTS = 3000  # times the grid, a fraction of a second
_TOLERANCE, _DIVERGENT = 0.05, 30  # log masses
_CHEAP = ("pymc.", "pytensor.tensor.", "pytensor.raise_op", "pytensor.compile.builders")
# A logp seldom states its support, so any usual one will do.
_SUPPORTS = (-np.inf, np.inf), (0, np.inf), (0, 1), (1, np.inf), (-np.pi, np.pi)


def _log_masses(points: Array, logps: Array) -> Array:
    """Add up the densities at some points, for each usual support and each element."""
    inside = [(points >= lower) & (points <= upper) for lower, upper in _SUPPORTS]
    return np.array([log_sum_exp(np.where(x, logps, -np.inf), 0) for x in inside])


@np.errstate(all="ignore")
def lacks_its_constant(model: Any, rv: Variable) -> bool:
    """Tell whether no observation's density has mass one, at the model's initial point.

    Where that is costly or the grid is too coarse to tell, the answer is no.
    """
    if facts_of(rv).has_mass_one or facts_of(rv).is_flat or rv.owner.op.ndim_supp:
        return False
    value_of, value = StartingValues(model), rv.type()
    data = value_of(model.rvs_to_values[rv])
    term, point = value_of.graph_of(pm.logp(rv, value, warn_rvs=False))
    is_cheap = all(type(node.op).__module__.startswith(_CHEAP) for node in toposort([term]))
    if not is_cheap or not 0 < data.size <= _MAX_ELEMENTS or term.ndim != data.ndim:
        return False
    density = BatchFunction([value, *point], [term])

    def log_density(points: Array) -> Array:
        rows = points.reshape(-1, *data.shape).astype(data.dtype)
        (found,) = density(rows, *(x[None] for x in point.values()))
        return np.broadcast_to(zero_where_undefined(found), rows.shape).reshape(points.shape)

    masses, is_sure = [], True
    try:
        if np.all(data == np.round(data)):
            counts = np.add.outer(np.append(-_COUNTS[1:50], _COUNTS), np.zeros(data.size))
            masses.append(_log_masses(counts, log_density(counts)))
            is_sure = bool(np.abs(data).max() < len(_COUNTS) / 10)
        if data.dtype.kind == "f":
            points = data.ravel() + _OFFSETS[:, None]
            logps = log_density(points) + np.log(np.gradient(_OFFSETS))[:, None]
            masses.append(_log_masses(points, logps))
            coarse = _log_masses(points[::2], logps[::2]) + np.log(2)
            is_settled = np.abs(coarse[0] - masses[-1][0]) < _TOLERANCE
            is_sure &= bool((is_settled | (coarse[0] > _DIVERGENT)).any())
    except (IndexError, ValueError):
        return False  # It cannot be evaluated outside its support.
    return is_sure and not (np.abs(masses) < _TOLERANCE).any()
