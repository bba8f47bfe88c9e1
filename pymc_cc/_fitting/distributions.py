"""PyMC's and SciPy's distributions behind one interface: batches of draws, and their density."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_cc._graph import generator_rows, simplify
from pymc_cc._model import PointFunction, Target, Values
from pymc_cc._numerics import Array, Generator


def _wrong_shape(label: str, found: tuple, shape: tuple) -> ValueError:
    return ValueError(
        f"{label} has shape {found}, but the variable has shape {shape}. Make them match."
    )


class PyMCDistribution:
    """A ``pm.X.dist(...)``, which may be given variables that other steps move."""

    def __init__(self, dist: Variable, target: Target, name: str, shape: tuple, label: str):
        graph = target.graph
        if dist in graph.model.basic_RVs or dist.owner is None:
            raise TypeError(f"{label} is a model variable. Use pm.Normal.dist(...) or the like.")
        (dist,) = graph.in_values([dist])
        parents = graph.names_in([dist])
        if own := parents & set(target.space.names):
            raise ValueError(
                f"{label} depends on {sorted(own)}, which this step moves. "
                "It may depend only on the index and on variables that other steps sample."
            )
        target.watch(parents)
        self._draw = PointFunction(graph, graph.flatten([dist]))
        found = self.draw(graph.initial_values(), np.random.default_rng(0), 1).shape[1:]
        if found != shape:
            support_ndim = getattr(dist.owner.op, "ndim_supp", 0)
            if len(found) != support_ndim or shape[len(shape) - support_ndim :] != found:
                raise _wrong_shape(label, found, shape)
            dist = change_dist_size(dist, shape[: len(shape) - support_ndim])
            self._draw = PointFunction(graph, graph.flatten([dist]))
        value = pt.tensor(dtype=dist.dtype, shape=shape)
        terms = simplify(graph.flatten([pm.logp(dist, value, warn_rvs=False)]))
        self._log_density = PointFunction(graph, terms, [value])

    def draw(self, values: Values, rng: Generator, n: int) -> Array:
        return self._draw(values, generator_rows(rng, n))[0]

    def log_density(self, values: Values, natural: Array) -> Array:
        return self._log_density(values, natural)[0]


class SciPyDistribution:
    """A frozen SciPy distribution, univariate or multivariate."""

    def __init__(self, dist: Any, shape: tuple, label: str):
        self._dist, self._shape, self._univariate = dist, shape, hasattr(dist, "dist")
        if self._univariate:
            found = np.shape(dist.rvs(random_state=0))
        else:
            found = np.reshape(dist.rvs(size=2, random_state=0), (2, -1)).shape[1:]
        if found != shape and not (self._univariate and found == ()):
            raise _wrong_shape(label, found, shape)

    def draw(self, values: Values, rng: Generator, n: int) -> Array:
        size = (n, *self._shape) if self._univariate else n
        return np.reshape(self._dist.rvs(size=size, random_state=rng), (n, *self._shape))

    def log_density(self, values: Values, natural: Array) -> Array:
        if type(self._dist).__name__ == "dirichlet_frozen":
            # SciPy's Dirichlet alone wants points in columns, and raises off the open simplex.
            inside = (natural > 0).all(1)
            safe = np.where(inside[:, None], natural, 1 / natural.shape[1])
            return np.where(inside, self._dist.logpdf(safe.T), -np.inf)
        return np.atleast_1d(self._dist.logpdf(natural))
