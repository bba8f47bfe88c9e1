"""The model's log density on batches of points."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_cc._graph import flatten_graph, op_name
from pymc_cc._model.graph import PointFunction
from pymc_cc._model.space import Space
from pymc_cc._numerics import Array, Shared, zero_where_undefined

_MAX_DIFFERENCED = 12  # up to here, finite differences in one batch beat building a gradient graph


def _sum(terms: Sequence[Variable]) -> Variable:
    sums = [term.sum() if term.ndim else term for term in terms]
    return pt.add(*sums) if len(sums) > 1 else pt.as_tensor(sums[0] if sums else 0.0)


class Density(Shared):
    """The log of the joint density, less the prior terms of the coordinates marked ``drawn``.

    A coordinate drawn from its prior has that prior as its pseudo-prior. The two cancel in the
    weight, so neither is computed.
    """

    def __init__(self, space: Space, term_names: Sequence[str] | None = None):
        self.space, graph = space, space.graph
        terms = {
            name: graph.terms[name] for name in (space.terms if term_names is None else term_names)
        }
        self.flags: list[Variable] = []
        self._flag_columns: list[Array] = []
        for p in space.parameters:
            if p.drawable and p.name in terms:
                term = terms[p.name]
                self.flags.append(pt.tensor(dtype="bool", shape=p.shape[: term.ndim]))
                terms[p.name] = pt.switch(self.flags[-1], np.zeros((), term.dtype), term)
                columns = np.arange(space.dim)[space.slices[p.name]].reshape(p.shape)
                self._flag_columns.append(columns.reshape(*p.shape[: term.ndim], -1)[..., 0])
        # An angle's density repeats in unconstrained space; one turn holds all of the mass.
        angles = [p.value for p in space.parameters if p.transform_name == "circular"]
        turns = [pt.switch(abs(angle) <= np.pi, 0.0, -np.inf) for angle in angles]
        self.total = _sum([*terms.values(), *turns])
        self._function = PointFunction(graph, [self.total], self.flags)
        self.nothing = np.zeros((1, space.dim), bool)

    def flag_values(self, drawn: Array) -> list[Array]:
        """Turn rows of a mask over the coordinates into the values of `flags`."""
        return [drawn[:, columns] for columns in self._flag_columns]

    def __call__(self, m: Array, z: Array, drawn: Array | None = None) -> Array:
        flags = self.flag_values(self.nothing if drawn is None else drawn)
        (total,) = self._function(self.space.values(m, z), *flags)
        total, n_rows = zero_where_undefined(total), max(len(m), len(z))
        # Always a new array: callers write to it, and the function may return one of its constants.
        return total.repeat(n_rows // len(total))

    @cached_property
    def cost(self) -> int:
        """Work for one point, in operations on one element."""
        self(self.space.index.initial[None], self.space.initial[None])
        return self._function.function.cost

    @cached_property
    def gradient(self) -> PointFunction | None:
        """The gradient for each variable of the block, if the model has one."""
        if any(op_name(node) == "Scan" for node in toposort([self.total])):
            # A scan's gradient would run row by row, which is slower than differencing.
            return None
        values = [p.value for p in self.space.parameters]
        try:
            gradients = pytensor.grad(self.total, values, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        return PointFunction(self.space.graph, flatten_graph(gradients), self.flags)


class Conditional(Shared):
    """The density of the ``free`` coordinates, given the index and the rest of ``base``.

    ``m`` may hold several rows. Then each is a separate problem with its own rows of ``x``.
    """

    def __init__(self, density: Density, m: Array, free: Array, drawn: Array, base: Array):
        self.density, self.space = density, density.space
        self.m, self.free, self.drawn, self.base = np.atleast_2d(m), free, drawn, base
        self.dim = int(free.sum())
        self._columns = np.flatnonzero(free)
        self._specialised: PointFunction | None = None

    def specialise(self) -> "Conditional":
        """Fold all that is fixed into the code, so that an unused branch costs nothing."""
        space, density = self.space, self.density
        moving = {*space.names_of(self.free), *space.context}
        values = space.values(self.m, self.base[None])
        bound = {space.graph.parameters[n].value: v for n, v in values.items() if n not in moving}
        bound.update(zip(density.flags, density.flag_values(self.drawn[None])))
        self._specialised = PointFunction(space.graph, [density.total], bound=bound)
        return self

    def select(self, rows: Array) -> "Conditional":
        """Keep some of the problems."""
        if len(self.m) == 1:
            return self
        return Conditional(self.density, self.m[rows], self.free, self.drawn, self.base)

    def embed(self, x: Array) -> Array:
        """Fill rows of the free coordinates up to rows of ``z``."""
        if self.dim == len(self.base):
            return x
        z = np.empty((len(x), len(self.base)))
        z[:] = self.base
        z[:, self._columns] = x
        return z

    def _index_rows(self, n_rows: int) -> Array:
        return self.m if len(self.m) == 1 else self.m.repeat(n_rows // len(self.m), 0)

    def log_density(self, x: Array) -> Array:
        """Evaluate rows of ``x``, in equal consecutive groups if there are several problems."""
        if self._specialised is None:
            return self.density(self._index_rows(len(x)), self.embed(x), self.drawn[None])
        (total,) = self._specialised(self.space.values(self.m, self.embed(x)))
        total = zero_where_undefined(total)
        return total if len(total) == len(x) else total.repeat(len(x))

    @np.errstate(invalid="ignore")
    def log_weights(self, x: Array, log_pseudo_prior: Array) -> Array:
        """Weigh rows of ``x`` that were drawn with the given log densities."""
        return zero_where_undefined(self.log_density(x) - log_pseudo_prior)

    @property
    def cost(self) -> int:
        """Work for one point, in operations on one element."""
        return self.density.cost

    @property
    def has_gradient(self) -> bool:
        """Whether `exact_gradient` exists and is worth using."""
        return self.dim > _MAX_DIFFERENCED and self.density.gradient is not None

    def exact_gradient(self, x: Array) -> Array:
        """Evaluate the symbolic gradient. An unused branch can make it NaN."""
        assert self.density.gradient is not None
        values = self.space.values(self._index_rows(len(x)), self.embed(x))
        parts = self.density.gradient(values, *self.density.flag_values(self.drawn[None]))
        gradient = np.empty((len(x), len(self.base)))
        for part, place in zip(parts, self.space.slices.values()):
            gradient[:, place] = part.reshape(len(part), -1)
        return gradient[:, self._columns]
