"""Read a posterior as a latent Gaussian model (Rue, Martino and Chopin 2009).

Given the hyperparameters, the log density is a function g(A u + c) of predictors that are linear in
the effects u. They are the likelihood's linear predictors and the standardised effects in the
prior, whether the model is written centred or not. This is a guess from the graph's values at a few
points, and only shapes a pseudo-prior.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_cc._graph import addends, evaluate_all, gradients, is_op, rebuild
from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.structure.linear_predictor import linear_part, readers_of
from pymc_cc._numerics import Array, Shared


class _Graph:
    """The terms of a posterior, near one point."""

    def __init__(self, posterior: Conditional, x: Array):
        self.parameters = posterior.target.graph.parameters
        self.terms = addends(posterior.total)
        self.nodes = list(toposort(self.terms))
        values = posterior.target.values(posterior.m, posterior.embed(x[None]))
        self.point = {self.parameters[name].value: value[0] for name, value in values.items()}

    def sources(self, names: Collection[str]) -> set[Variable]:
        return {self.parameters[name].value for name in names}

    def linear_part(self, names: Collection[str]) -> tuple[set[Variable], list[Variable]]:
        return linear_part(self.terms, self.sources(names), self.point)


def linear_effects(
    posterior: Conditional, x: Array, large: Sequence[str], small: Sequence[str]
) -> list[str]:
    """Take the first large variable, and all others that keep its predictors linear.

    A small variable must also share a predictor, as an intercept or a slope does.
    """
    graph, effects = _Graph(posterior, x), [large[0]]
    linear, _ = graph.linear_part(effects)

    def join(names: Sequence[str]) -> None:
        nonlocal linear
        if names and (wider := graph.linear_part([*effects, *names])[0]) >= linear:
            effects.extend(names)
            linear = wider
        elif len(names) > 1:
            join(names[: len(names) // 2])
            join(names[len(names) // 2 :])

    join(large[1:])
    while sharing := [x for x in small if readers_of(graph.nodes, graph.sources([x])) & linear]:
        join(sharing)
        small = [name for name in small if name not in sharing]
    return effects


def _cut_points(graph: _Graph, names: Collection[str]) -> dict[Variable, tuple[int, ...]]:
    """Return the predictors with their shapes, the smallest first.

    A Poisson term has both exp(eta) and y * eta. So the last linear variables are followed back
    through elementwise steps, to the smallest and latest array that they have in common.
    """
    linear, last = graph.linear_part(names)
    values = evaluate_all(graph.terms, graph.point)
    common: dict[Variable, list[Variable]] = {}
    for end in [*last, *(term for term in graph.terms if term in linear)]:
        path = [end]
        while is_op(node := path[-1].owner, Elemwise, DimShuffle):
            if len(inputs := linear.intersection(node.inputs)) != 1:
                break
            path += inputs
        common[path[-1]] = [x for x in path if x in common.get(path[-1], path)]
    chosen = [min(path, key=lambda x: values[x].size) for path in common.values()]
    return {x: values[x].shape[1:] for x in sorted(chosen, key=lambda x: values[x].size)}


class Predictors:
    """The effects as their own predictors, which suits any density.

    Methods take rows of all the coordinates ``x``. They work faster when told which variables are
    ``constant`` across the rows.

    Attributes
    ----------
    sizes : list of int
        The predictors are arrays of these sizes, laid end to end, the smallest first.
    """

    def __init__(self, posterior: Conditional, is_effect: Array):
        self.posterior = posterior
        self.names = tuple(posterior.names_at(np.flatnonzero(is_effect)))
        masks = [posterior.space.mask_of([name])[posterior.free] for name in self.names]
        columns = sorted((np.flatnonzero(mask & is_effect) for mask in masks), key=len)
        self._columns, self.sizes = np.concatenate(columns), list(map(len, columns))

    @property
    def cost(self) -> float:
        """Work for one row of predictors, in operations on one element."""
        return len(self._columns)

    def __call__(self, x: Array, constant: Collection[str] = ()) -> Array:
        return x[:, self._columns]

    def gradient(self, x: Array, predictors: Array, constant: Collection[str] = ()) -> Array:
        """Return the gradient of g at some predictors. Only the hyperparameters of x are read."""
        x = x.copy()
        x[:, self._columns] = predictors
        return self.posterior.exact_gradient(x, self.names, constant)[:, self._columns]


class _Functions(Shared):
    """The two halves of a graph that is cut at its predictors."""

    def __init__(self, posterior: Conditional, x: Array, names: Collection[str]):
        graph, model = _Graph(posterior, x), posterior.target.graph
        self.shapes = _cut_points(graph, names)
        free = [x.type() for x in self.shapes]
        terms = rebuild(graph.terms, dict(zip(self.shapes, free)))
        slopes = gradients(pt.add(0.0, 0.0, *(term.sum() for term in terms)), free)
        self.forward = PointFunction(model, list(self.shapes))
        self.gradient = PointFunction(model, slopes, free) if slopes else None


def _end_to_end(arrays: Sequence[Array], n_rows: int) -> Array:
    flat = [x.reshape(len(x), -1) for x in arrays]
    return np.hstack([np.broadcast_to(x, (n_rows, x.shape[1])) for x in flat], dtype=float)


class LinearPredictors(Predictors):
    """The last arrays in the model's graph that are linear in the effects, judged near ``x``."""

    def __init__(self, posterior: Conditional, is_effect: Array, x: Array):
        super().__init__(posterior, is_effect)
        self._functions = _Functions(posterior, x, self.names)
        self._shapes = list(self._functions.shapes.values())
        self.sizes = [int(np.prod(shape)) for shape in self._shapes]

    @property
    def has_gradient(self) -> bool:
        return self._functions.gradient is not None

    @property
    def cost(self) -> float:
        return self._functions.forward.cost + 2 * sum(self.sizes)

    def __call__(self, x: Array, constant: Collection[str] = ()) -> Array:
        return _end_to_end(self._functions.forward(self.posterior.values(x, constant)), len(x))

    def gradient(self, x: Array, predictors: Array, constant: Collection[str] = ()) -> Array:
        assert self._functions.gradient is not None
        parts = np.split(predictors, np.cumsum(self.sizes[:-1], dtype=int), 1)
        arrays = [part.reshape(len(x), *shape) for part, shape in zip(parts, self._shapes)]
        slopes = self._functions.gradient(self.posterior.values(x, constant), *arrays)
        return _end_to_end(slopes, len(x))
