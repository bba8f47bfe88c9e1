"""The target under one index value, as a density of a plain vector: what a fit works on."""

import numpy as np

from pymc_cc._model.graph import PointFunction
from pymc_cc._model.target import Target
from pymc_cc._numerics import Array, zero_where_undefined

_MAX_DIFFERENCED = 12  # up to here, finite differences in one batch beat building a gradient graph


class Conditional:
    """The density of the ``free`` coordinates ``x``, given the index and the rest of ``base``.

    The priors of the coordinates marked ``drawn`` are left out, as in `Target.log_density`.
    ``m`` may hold several rows. Then each is a separate problem with its own rows of ``x``.
    """

    def __init__(self, target: Target, m: Array, free: Array, drawn: Array, base: Array):
        self.target, self.space = target, target.space
        self.m, self.free, self.drawn, self.base = np.atleast_2d(m), free, drawn, base
        self.dim = int(free.sum())
        self._columns = np.flatnonzero(free)
        self._specialised: PointFunction | None = None

    def specialise(self) -> "Conditional":
        """Fold all that is fixed into the code, so that an unused branch costs nothing."""
        target, terms = self.target, self.target.sum
        moving = {*self.space.names_of(self.free), *target.context}
        bound = {
            target.graph.parameters[name].value: value
            for name, value in target.values(self.m, self.base[None]).items()
            if name not in moving
        }
        bound.update(zip(terms.flags, terms.flag_values(self.drawn[None])))
        self._specialised = PointFunction(target.graph, [terms.total], bound=bound)
        return self

    def select(self, rows: Array) -> "Conditional":
        """Keep some of the problems."""
        if len(self.m) == 1:
            return self
        return Conditional(self.target, self.m[rows], self.free, self.drawn, self.base)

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
        z = self.embed(x)
        if self._specialised is None:
            return self.target.log_density(self._index_rows(len(x)), z, self.drawn[None])
        (total,) = self._specialised(self.target.values(self.m, z))
        total = zero_where_undefined(total)
        return total if len(total) == len(x) else total.repeat(len(x))

    @np.errstate(invalid="ignore")
    def log_weights(self, x: Array, log_pseudo_prior: Array) -> Array:
        """Weigh rows of ``x`` that were drawn with the given log densities."""
        return zero_where_undefined(self.log_density(x) - log_pseudo_prior)

    @property
    def cost(self) -> int:
        """Work for one point, in operations on one element."""
        return self.target.cost

    @property
    def has_gradient(self) -> bool:
        """Whether `exact_gradient` exists and is worth using."""
        return self.dim > _MAX_DIFFERENCED and self.target.sum.gradient is not None

    def exact_gradient(self, x: Array) -> Array:
        """Evaluate the symbolic gradient. An unused branch can make it NaN."""
        terms = self.target.sum
        assert terms.gradient is not None
        values = self.target.values(self._index_rows(len(x)), self.embed(x))
        parts = terms.gradient(values, *terms.flag_values(self.drawn[None]))
        gradient = np.empty((len(x), len(self.base)))
        for part, place in zip(parts, self.space.slices.values()):
            gradient[:, place] = part.reshape(len(part), -1)
        return gradient[:, self._columns]
