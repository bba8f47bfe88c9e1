"""Find the parameters whose absence is the same as their being zero."""

from collections.abc import Callable, Collection, Mapping
from functools import cache

import numpy as np
import xarray as xr

from pymc_cc._comparison.findings import Entry
from pymc_cc._model import ModelGraph, PointFunction, Reading, Values, posterior_as_sampled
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


class EntryLikelihood:
    """A measured model's log likelihood, as a function of its variables as its user sees them."""

    def __init__(self, entry: Entry):
        assert entry.estimator is not None
        self._entry, self._zeros = entry, entry.estimator.fixed
        self._likelihood = Likelihood.of(entry.estimator.graph, entry.estimator.readings)

    def as_sampled(self, values: Mapping[str, Array]) -> float:
        """Take the variables as the PyMC model has them."""
        graph, natural = self._likelihood.graph, {**self._zeros, **values}
        known = [name for name in graph.parameters if name in natural]
        return self._likelihood({x: natural[x].reshape(graph.natural_shape(x)) for x in known})

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, Array]) -> float:
        if not self._entry.is_bambi:
            return self.as_sampled(values)
        model, point = self._entry.model, xr.Dataset()
        for name, x in values.items():
            dims = model.named_vars_to_dims.get(name) or ()
            point[name] = dims, x.reshape([len(model.coords[dim]) for dim in dims])
        point = posterior_as_sampled(point, self._entry.terms, model)
        return self.as_sampled({str(name): x.values for name, x in point.items()})


def are_equal(first: float, second: float) -> bool:
    """Tell whether two log likelihoods are finite, and equal but for rounding."""
    return bool(np.isfinite(first) and np.isclose(first, second, 1e-7, 1e-7))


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
        return are_equal(
            log_likelihood(first, np.where(used[first] & ~used[second], 0.0, point)),
            log_likelihood(second, np.where(used[second] & ~used[first], 0.0, point)),
        )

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
