"""The discrete index: its elements and the values that each can take."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._model.graph import ModelGraph, PointFunction
from pymc_cc._model.variables import Parameter, Values, slices_of
from pymc_cc._numerics import Array, Shared

UNBOUNDED = 2**53
_MAX_TABULATED = 2**20
_LOWEST_VALUE = {"poisson": 0, "negative_binomial": 0, "discrete_weibull": 0, "geometric": 1}


def _bounds(graph: ModelGraph, name: str, rv: Variable) -> tuple[Array | int, Array | int]:
    op = rv.owner.op

    def evaluate(x: Variable) -> Array:
        (x,) = graph.flatten(graph.in_values([x]))
        return PointFunction(graph, [x])(graph.initial_values())[0][0]

    def constant(x: Variable) -> Array:
        if parents := graph.names_in(graph.in_values([x])):
            raise ValueError(
                f"The support of the index '{name}' depends on {sorted(parents)}. "
                "Give it fixed bounds, and rule values out with a pm.Potential."
            )
        return np.clip(evaluate(x).astype(float), -UNBOUNDED, UNBOUNDED)

    if type(op).__name__ == "TruncatedRV":
        *base_inputs, lower, upper = (x for x in rv.owner.inputs if hasattr(x.type, "dtype"))
        base_parameters = base_inputs[-len(op.base_rv_op.ndims_params) :]
        rng = next(x for x in rv.owner.inputs if isinstance(x.type, RandomGeneratorType))
        base = op.base_rv_op.make_node(rng, None, *base_parameters).outputs[1]
        low, high = _bounds(graph, name, base)
        return np.maximum(low, np.ceil(constant(lower))), np.minimum(high, constant(upper))
    kind = getattr(op, "name", None)
    if kind in _LOWEST_VALUE:
        return _LOWEST_VALUE[kind], UNBOUNDED
    if kind == "bernoulli":
        return 0, 1
    if kind == "categorical":
        return 0, evaluate(op.dist_params(rv.owner)[0]).shape[-1] - 1
    if kind == "discrete_uniform":
        lower, upper = op.dist_params(rv.owner)
        return constant(lower), constant(upper)
    if kind in ("binomial", "beta_binomial", "hypergeometric"):
        return 0, constant(op.dist_params(rv.owner)[2 if kind == "hypergeometric" else 0])
    raise ValueError(
        f"The support of the index '{name}' cannot be read from its distribution. Use Bernoulli, "
        "Categorical, DiscreteUniform, Binomial, BetaBinomial, HyperGeometric, Poisson, Geometric, "
        "NegativeBinomial, DiscreteWeibull or a Truncated one of these."
    )


class Index(Shared):
    """One or more discrete variables, seen as a flat integer vector."""

    def __init__(self, graph: ModelGraph, parameters: Sequence[Parameter]):
        self.parameters, self.slices = list(parameters), slices_of(parameters)
        self.names = [p.name for p in parameters]
        self.label = ",".join(self.names)
        self.size = sum(p.size for p in parameters)
        self.initial, self.lower, self.upper = np.zeros((3, self.size), np.int64)
        for p in parameters:
            place = self.slices[p.name]
            self.initial[place] = p.initial.ravel()
            for target, bound in zip((self.lower, self.upper), _bounds(graph, p.name, p.rv)):
                target[place] = np.broadcast_to(bound, p.shape).ravel()
        self.counts = self.upper - self.lower + 1
        self._allowed = self._tabulate(graph)

    def _tabulate(self, graph: ModelGraph) -> Array | None:
        """Mark the values that a fixed prior allows, by offset and element."""
        width = int(self.counts.max(initial=1))
        if not 0 < width * self.size <= _MAX_TABULATED:
            return None
        values = self.values(np.minimum(self.lower + np.arange(width)[:, None], self.upper))
        allowed = np.ones((width, self.size), bool)
        for name in self.names:
            if graph.reads[name] == {name}:
                (log_prior,) = PointFunction(graph, [graph.terms[name]])(values)
                allowed[:, self.slices[name]] = log_prior.reshape(len(log_prior), -1) > -np.inf
        return None if allowed.all() else allowed

    def values(self, m: Array) -> Values:
        """Split rows of the flat vector into the model's variables."""
        return {
            p.name: m[:, self.slices[p.name]].reshape(len(m), *p.shape) for p in self.parameters
        }

    def allows(self, m: Array) -> Array:
        """Tell, element by element, whether values are in the support."""
        inside = (m >= self.lower) & (m <= self.upper)
        if self._allowed is None:
            return inside
        return inside & self._allowed[np.where(inside, m - self.lower, 0), np.arange(self.size)]

    @property
    def n_settings(self) -> int:
        """The number of joint values, capped at `UNBOUNDED`."""
        return min(math.prod(self.counts[self.counts > 1][:64].tolist()), UNBOUNDED)

    def settings(self) -> Array:
        """List every joint value that the prior allows, one to a row."""
        ranges = map(range, self.lower, self.upper + 1)
        every = np.array(list(product(*ranges)), np.int64).reshape(self.n_settings, self.size)
        return every[self.allows(every).all(1)]

    def extreme_settings(self) -> Array:
        """Return a low and a high joint value: typically everything off, and everything on."""
        low, high = self.lower, np.where(self.upper < UNBOUNDED, self.upper, self.initial + 1)
        both = np.stack([low, high])
        return np.where(self.allows(both), both, self.initial)

    def key(self, m: Array) -> int | tuple[int, ...]:
        """Return a joint value as users write it."""
        return int(m[0]) if self.size == 1 else tuple(m.tolist())

    def describe(self, m: Array) -> str:
        """Write a joint value for a message."""
        return f"{self.label} = {self.key(m)}" if self.size else "the model"
