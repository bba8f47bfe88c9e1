"""The target under one index value, as a density of a plain vector: what a fit works on."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cc._model.posterior.density import LogDensity
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.reading.variables import Values, slices_of
from pymc_cc._numerics import Array, zero_where_undefined

_MAX_DIFFERENCED = 12  # up to here, finite differences in one batch beat building a gradient graph


class Conditional:
    """The density of the ``free`` coordinates ``x``, given the index and the rest of ``base``.

    The priors of the coordinates marked ``drawn`` are left out, as in `Target.log_density`.
    ``m`` may hold several rows. Then each is a separate problem with its own rows of ``x``.
    Methods that take ``constant`` work faster when told which variables are alike in all rows.
    """

    stride = 0.01
    """The step of finite differences, in standard deviations. A rough density needs more."""
    widest: Array | float = np.inf
    """The largest standard deviation that an optimiser may assume for each coordinate."""

    def __init__(self, target: Target, m: Array, free: Array, drawn: Array, base: Array):
        self.target, self.space = target, target.space
        self.m, self.free, self.drawn, self.base = np.atleast_2d(m), free, drawn, base
        self.dim = int(free.sum())
        self._columns = np.flatnonzero(free)
        # A slice is several times as fast as an index.
        is_run = self.dim > 0 and self._columns[-1] - self._columns[0] == self.dim - 1
        self._place = slice(self._columns[0], self._columns[-1] + 1) if is_run else self._columns
        self._names = tuple(self.space.names_of(free))
        self._density: LogDensity = target.sum
        self._flags = target.sum.flag_values(drawn[None])
        # Where each variable lies in x, once all else but the conditioning variables is folded in.
        self._layout: list[tuple[str, slice, tuple[int, ...]]] | None = None

    def specialise(self) -> "Conditional":
        """Turn all that is fixed into constants of the graph, which speeds up later calls."""
        moving = {*self._names, *self.target.context}
        values = self.target.values(self.m, self.base[None])
        fixed = {name: value for name, value in values.items() if name not in moving}
        self._density, self._flags = self.target.sum.specialised(fixed, self.drawn), []
        if np.array_equal(self.space.mask_of(self._names), self.free):
            moved = [p for p in self.space.parameters if p.name in self._names]
            places = slices_of(moved)
            self._layout = [(p.name, places[p.name], p.shape) for p in moved]
        return self

    def with_terms(self, terms: Mapping[str, Variable], free: Array, base: Array) -> "Conditional":
        """Return another density under the same index value."""
        target = self.target.with_terms(terms)
        return Conditional(target, self.m, free, self.drawn, base).specialise()

    def without_priors(self) -> "Conditional":
        """Return the density without the priors of the variables that have no parents."""
        terms = {name: x for name, x in self.target.terms.items() if not self._is_root(name)}
        return Conditional(self.target.with_terms(terms), self.m, self.free, self.drawn, self.base)

    def _is_root(self, name: str) -> bool:
        return name in self.space.names and not self.target.graph.parents(name)

    @property
    def total(self) -> Variable:
        """The graph of the log density, which `values` serves."""
        if self._density is self.target.sum:
            self.specialise()
        return self._density.total

    def select(self, rows: Array) -> "Conditional":
        """Keep some of the problems."""
        if len(self.m) == 1:
            return self
        return Conditional(self.target, self.m[rows], self.free, self.drawn, self.base)

    def names_at(self, columns: Sequence[int] | Array) -> list[str]:
        """Name the variables that some columns of ``x`` belong to."""
        return self.space.names_of(np.isin(np.arange(len(self.free)), self._columns[columns]))

    def embed(self, x: Array) -> Array:
        """Fill rows of the free coordinates up to rows of ``z``."""
        if self.dim == len(self.base):
            return x
        z = np.empty((len(x), len(self.base)))
        z[:] = self.base
        z[:, self._place] = x
        return z

    def values(self, x: Array, constant: Collection[str] = ()) -> Values:
        """Split rows of ``x`` into the variables that the density reads."""
        if self._layout is None:
            m = self.m if len(self.m) == 1 else self.m.repeat(len(x) // len(self.m), 0)
            values = self.target.values(m, self.embed(x))
        else:
            values = self.target.context.copy()
            for name, place, shape in self._layout:
                values[name] = x[:, place].reshape(len(x), *shape)
        for name in constant:
            if name in values:
                values[name] = values[name][:1]
        return values

    def unchecked_log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        """Like `log_density`, but keep a NaN or plus infinity."""
        (total,) = self._density.function(self.values(x, constant), *self._flags)
        # Always a new array: callers write to it, and the function may return one of its constants.
        return total.repeat(len(x) // len(total))

    def log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        """Evaluate rows of ``x``, in equal consecutive groups if there are several problems."""
        return zero_where_undefined(self.unchecked_log_density(x, constant))

    @np.errstate(invalid="ignore")
    def log_weights(self, x: Array, log_pseudo_prior: Array) -> Array:
        """Weigh rows of ``x`` that were drawn with the given log densities."""
        return zero_where_undefined(self.log_density(x) - log_pseudo_prior)

    @cached_property
    def cost(self) -> int:
        """Work for one point, in operations on one element."""
        if self._density is self.target.sum:
            return self.target.cost
        self.log_density(self.base[None, self.free].repeat(len(self.m), 0))
        return self._density.function.cost + self.dim

    @cached_property
    def is_black_box(self) -> bool:
        """Whether each point is a call of the user's code, of unknown cost, with no gradient."""
        is_vectorised = self.cost and self._density.function.function.is_vectorised
        return not (is_vectorised or self.is_differentiable())

    def is_differentiable(self, names: tuple[str, ...] | None = None) -> bool:
        """Tell whether there is a gradient in these variables, or in all the free ones."""
        return self._density.gradient_in(names or self._names) is not None

    @property
    def has_gradient(self) -> bool:
        """Whether `exact_gradient` exists and is worth using."""
        return self.dim > _MAX_DIFFERENCED and self.is_differentiable()

    def exact_gradient(
        self, x: Array, names: tuple[str, ...] | None = None, constant: Collection[str] = ()
    ) -> Array:
        """Evaluate the symbolic gradient, leaving zeros for the variables that are not named.

        Unless specialised, an unused branch can make it NaN.
        """
        names = names or self._names
        function = self._density.gradient_in(names)
        assert function is not None
        gradient = np.zeros((len(x), len(self.base)))
        for name, part in zip(names, function(self.values(x, constant), *self._flags)):
            gradient[:, self.space.slices[name]] = part.reshape(len(part), -1)
        return gradient if self.dim == len(self.base) else gradient[:, self._columns]
