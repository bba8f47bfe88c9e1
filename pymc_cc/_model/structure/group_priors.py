"""The priors of small groups, given all the other coordinates: their draws and their densities."""

import numpy as np

from pymc_cc._model.distributions.facts import family
from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.structure.group_sums import GroupSum
from pymc_cc._model.structure.small_groups import NO_GROUP
from pymc_cc._numerics import Array, Generator, Shared, spend, zero_where_undefined

_UNCLIPPED = 11.0  # on a log scale; prior draws further out may have been clipped
_DRAW_WORK = 25  # operations on one element, to draw one coordinate


class GroupPriors(Shared):
    """Stands for a posterior's groups only if they ``can_be_drawn``.

    Far out on a log scale a draw may not have the prior's density, so there the density counts as
    zero, and the draw as lost.
    """

    def __init__(self, posterior: Conditional, owner: Array):
        self.posterior, self.owner = posterior, owner
        space, graph, n_groups = posterior.space, posterior.target.graph, owner.max() + 1
        labels = np.full(space.dim, NO_GROUP)
        labels[posterior.free] = owner
        self._drawn = labels != NO_GROUP
        self._is_on_a_log_scale = (self._drawn & space.transformed)[posterior.free]
        self._names = space.names_of(self._drawn)
        self._function = PointFunction(graph, [graph.terms[name] for name in self._names])
        self._sum_coordinates, self._sums = GroupSum(owner, n_groups), []
        self.can_be_drawn = graph.drawable.issuperset(self._names)
        self.have_parents = any(map(graph.parents, self._names))
        self.has_mixtures = any(family(graph.parameters[x].rv) == "Mixture" for x in self._names)
        for name in self._names:
            shape = graph.parameters[name].shape[: graph.terms[name].ndim]
            by_element = labels[space.slices[name]].reshape(int(np.prod(shape)), -1)
            self.can_be_drawn &= bool((by_element == by_element[:, :1]).all())
            self._sums.append(GroupSum(by_element[:, 0], n_groups))

    @property
    def cost(self) -> float:
        """Work for the density of one row, in operations on one element."""
        return self._function.cost + len(self.owner)

    def draw(self, x: Array, rng: Generator) -> Array:
        """Return a copy of some rows, with the groups drawn afresh."""
        posterior = self.posterior
        spend(_DRAW_WORK * x.size)
        z = posterior.embed(x).copy()
        posterior.target.draw_prior(posterior.m, z, self._drawn, rng)
        return z[:, posterior.free]

    def is_lost(self, x: Array) -> Array:
        """Mark, by row and group, where a draw may have been clipped."""
        limit = np.where(self._is_on_a_log_scale, _UNCLIPPED, 10.0**_UNCLIPPED)
        return self._sum_coordinates(1.0 * ~(np.abs(x) < limit)) > 0

    @np.errstate(invalid="ignore")
    def log_density(self, x: Array, constant: set[str]) -> Array:
        """Return a column for each group. The variables in ``constant`` are alike in all rows."""
        values = self.posterior.target.values(self.posterior.m, self.posterior.embed(x))
        values |= {name: values[name][:1] for name in constant}
        columns = [add_up(term) for add_up, term in zip(self._sums, self._function(values))]
        return zero_where_undefined(np.sum(columns, 0))
