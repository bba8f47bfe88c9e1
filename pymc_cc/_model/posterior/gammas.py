"""The Gamma representation of a Dirichlet variable.

If the g[k] are independent Gamma(a[k], 1), then g / sum(g) is Dirichlet(a), and is independent of
sum(g). Each element then has a coordinate and a prior of its own, so a move can add or remove one.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Variable

from pymc_cc._graph import rebuild
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.scales import Scale
from pymc_cc._model.reading.variables import Parameter, Values
from pymc_cc._numerics import Array, Generator, log_sum_exp


def _is_dirichlet(p: Parameter) -> bool:
    is_plain = p.transform_name == "simplex" and len(p.shape) == 1
    return is_plain and isinstance(p.rv.owner.op, pm.Dirichlet)


def _logits(simplex: Array) -> Array:
    """PyMC's coordinates are all but the last of logits that add up to zero."""
    return np.concatenate([simplex, -simplex.sum(-1, keepdims=True)], -1)


def as_simplex(log_gammas: Array) -> Array:
    """Return PyMC's coordinates, for a vector or its graph."""
    return (log_gammas - log_gammas.mean())[:-1]


class GammaGraph(ModelGraph):
    """A graph in which the Dirichlet vectors among some variables are Gamma vectors.

    Attributes
    ----------
    replaced : list of str
        Their names, which stay the same.
    """

    def __init__(self, graph: ModelGraph, names: Collection[str]):
        self.__dict__.update(graph.__dict__)
        self.parameters, self._usages, self._simplices = dict(graph.parameters), {}, {}
        chosen = [p for p in graph.parameters.values() if p.name in names and _is_dirichlet(p)]
        self.replaced, priors = [p.name for p in chosen], {}
        for old in chosen:
            (shape,), initial = old.rv.owner.op.dist_params(old.rv.owner), _logits(old.initial)
            value = pt.tensor(dtype=old.value.dtype, shape=initial.shape)
            rv = pm.Gamma.dist(shape, 1.0)
            self.parameters[old.name] = Parameter(old.name, rv, value, LogTransform(), initial)
            self._simplices[old.value] = old.value.type.filter_variable(as_simplex(value))
            (shape,) = graph.in_values([shape])
            priors[old.name] = shape * value - pt.exp(value) - pt.gammaln(shape)
        if chosen:
            self._by_value = {p.value: p for p in self.parameters.values()}
            self.scales = {name: Scale(self, p) for name, p in self.parameters.items()}
            terms = graph.terms | dict(zip(priors, graph.flatten(list(priors.values()))))
            self.terms = dict(zip(terms, rebuild(list(terms.values()), self._simplices)))
            self.reads = {name: self.names_in([term]) for name, term in self.terms.items()}

    def in_values(self, outputs: Sequence[Variable]) -> list[Variable]:
        gammas = {p.rv: pt.exp(p.value) for p in map(self.parameters.__getitem__, self.replaced)}
        return super().in_values([gammas.get(x, x) for x in outputs])

    def flatten(self, outputs: Sequence[Variable]) -> list[Variable]:
        return rebuild(super().flatten(outputs), self._simplices)

    def with_gammas(self, values: Values, rng: Generator) -> Values:
        """Translate one point of the model. The Gammas' sum is independent of it, and is drawn."""
        values = values | {name: _logits(values[name]) for name in self.replaced}
        for name in self.replaced:
            log_total = log_sum_exp(self.scales[name].draw_prior(values, rng, 1))
            values[name] = values[name] - log_sum_exp(values[name]) + log_total
        return values
