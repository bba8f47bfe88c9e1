"""Find the parameters whose absence is the same as their being zero."""

from collections.abc import Callable, Collection, Mapping
from functools import cache

import numpy as np

from pymc_cc._model import ModelGraph, PointFunction, Reading, Values
from pymc_cc._numerics import Array

_MOST_WITHOUT = 4  # models that are tried for each parameter, the smallest first


class Likelihood:
    """Some terms of a model's density, as a function of its variables on their own scales."""

    def __init__(self, graph: ModelGraph, term_names: Collection[str]):
        self.graph, self.term_names = graph, term_names
        self._terms = PointFunction(graph, [graph.terms[name] for name in term_names])

    @classmethod
    def of(cls, graph: ModelGraph, readings: Mapping[str, Reading]) -> "Likelihood":
        """Take the terms that are no part of the prior."""
        priors = {*graph.parameters, *(name for name, x in readings.items() if x.is_prior)}
        return cls(graph, [name for name in graph.terms if name not in priors])

    def values(self, natural: Mapping[str, Array]) -> Values:
        """Return the point in unconstrained space, as a batch of one."""
        values = self.graph.initial_values()
        for name, parameter in self.graph.parameters.items():
            if name in natural:
                values[name] = np.asarray(natural[name], parameter.initial.dtype)[None]
                if parameter.transform is not None:
                    (values[name],) = self.graph.scales[name].unconstrained(values, values[name])
        return values

    @np.errstate(all="ignore")
    def __call__(self, natural: Mapping[str, Array]) -> float:
        return float(sum(term.sum() for term in self._terms(self.values(natural))))


def absence_means_zero(
    used: Array, point: Array, log_likelihood: Callable[[int, Array], float]
) -> Array:
    """Mark the parameters at whose zero the models with them become those without.

    Parameters
    ----------
    used : ndarray
        For each model, marks the parameters that it has.
    point : ndarray
        A value of each parameter, none of them special.
    log_likelihood : callable
        Of a model's position and such a point.
    """

    @cache
    def agree(first: int, second: int) -> bool:
        heights = [
            log_likelihood(one, np.where(used[one] & ~used[other], 0.0, point))
            for one, other in ((first, second), (second, first))
        ]
        return bool(np.isfinite(heights).all() and np.isclose(heights[0], heights[1], 1e-7, 1e-7))

    @cache
    def distances(model: int) -> Array:
        return (used != used[model]).sum(1)

    by_size, found = np.argsort(used.sum(1), kind="stable"), used.all(0)
    for parameter in np.flatnonzero(used.any(0) & ~found):
        having = np.flatnonzero(used[:, parameter])
        lacking = by_size[~used[by_size, parameter]][:_MOST_WITHOUT]
        pairs = [(having[distances(model)[having].argmin()], model) for model in lacking]
        # Two models that share nothing also agree when all their parameters are zero.
        is_nested = any((used[large] >= used[small]).all() for large, small in pairs)
        found[parameter] = is_nested and all(agree(*pair) for pair in pairs)
    return found
