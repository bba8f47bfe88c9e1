"""Choose where to cut each angle's circle open, so that no mode is split between the two ends.

An angle's density repeats every 2 pi, so only one turn is integrated. The cut is moved to where a
smoothed profile of the density is low.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Parameter, Values, wrapped
from pymc_cc._numerics import Array, zero_where_undefined

_TURN = np.linspace(-np.pi, np.pi, 32, endpoint=False)
# The scan holds all else fixed. The marginal posterior is wider, so the profile is blurred.
_BLUR = np.exp(4 * (np.cos(_TURN - _TURN[:, None]) - 1))
_MAX_MOVES = 3  # each costs a new fit
_NEGLIGIBLE = 0.02  # of the peak; the blurred density a quarter turn from a sharp mode


def _profiles(graph: ModelGraph, angle: Parameter, points: Sequence[Values]) -> Array:
    """Return each element's blurred density round the circle, starting from its present cut."""
    terms = [term for name, term in graph.terms.items() if angle.name in graph.reads[name]]
    density = PointFunction(graph, [sum(term.sum() for term in terms)])
    centres = np.broadcast_to(angle.centre, angle.shape).ravel()
    profiles = np.zeros((angle.size, len(_TURN)))
    for point in points:
        for element, centre in enumerate(centres):
            rows = np.repeat(point[angle.name], len(_TURN), 0)
            rows.reshape(len(_TURN), -1)[:, element] = centre + _TURN
            logps = zero_where_undefined(density(point | {angle.name: rows})[0])
            if logps.max() > -np.inf:
                profiles[element] += softmax(np.broadcast_to(logps, _TURN.shape))
    return profiles @ _BLUR


def move_cuts(graph: ModelGraph, points: Sequence[Values]) -> bool:
    """Move any cut that is near mass at some typical points, and tell whether one was moved."""
    angles = [p for p in graph.parameters.values() if p.is_angle]
    if not angles or graph.n_recentrings >= _MAX_MOVES:
        return False
    points, has_moved = [graph.initial_values() | point for point in points], False
    for angle in angles:
        profiles = _profiles(graph, angle, points)
        tolerated = np.maximum(_NEGLIGIBLE * profiles.max(1), 2 * profiles.min(1))
        if (is_near := profiles[:, 0] > tolerated).any():
            shifts = np.where(is_near, _TURN[profiles.argmin(1)] + np.pi, 0).reshape(angle.shape)
            graph.recentre(angle.name, np.asarray(wrapped(angle.centre + shifts, 0.0)))
            has_moved = True
    graph.n_recentrings += has_moved
    return has_moved
