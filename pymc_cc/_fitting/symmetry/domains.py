"""Fundamental domains: of all the images of a point, choose the one nearest to a centre of the fit.

If each point has K images, the chosen points hold 1/K of the mass, however the modes overlap.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import median_abs_deviation

from pymc_cc._fitting.symmetry.relabelling import Relabelling, Symmetry
from pymc_cc._numerics import Array, Shared, spend

_MAX_LISTED = 5  # labels; beyond this, solving an assignment beats trying every order
_CALL_WORK, _FLIP_WORK, _ASSIGNMENT_WORK = 200_000, 30_000, 3000  # operations on one element
_N_RELABELLINGS = 4
_FARTHEST = 1e100  # squares of anything larger overflow


def _best_orders(costs: Array, worth_solving: Array) -> Array:
    """Return the label to put in each place, for ``costs`` by row, label and place."""
    n_rows, n_labels, _ = costs.shape
    if n_labels <= _MAX_LISTED:
        orders = np.array(list(permutations(range(n_labels))))
        taken = np.eye(n_labels)[orders].swapaxes(1, 2).reshape(len(orders), -1)
        return orders[(costs.reshape(n_rows, -1) @ taken.T).argmin(1)]
    orders = costs.argmin(1)
    clashes = (np.sort(orders, 1) != np.arange(n_labels)).any(1)
    for row in np.flatnonzero(clashes & worth_solving):
        spend(_ASSIGNMENT_WORK)
        orders[row] = linear_sum_assignment(costs[row].T)[1]
    return orders


@dataclass(frozen=True, eq=False)
class Domain(Shared):
    """A symmetry with some centres, each with its deviations and its share of the mass."""

    symmetry: Symmetry
    centres: Array
    deviations: Array
    shares: Array

    @classmethod
    def around(cls, symmetry: Symmetry, clouds: list[Array], shares: Array) -> "Domain":
        """Put a centre in each cloud of points."""
        lifted = [symmetry.lift.up(np.nan_to_num(cloud)) for cloud in clouds]
        deviations = [median_abs_deviation(x, scale="normal") + 1e-9 for x in lifted]
        centres = [np.median(x, 0) for x in lifted]
        return cls(symmetry, np.array(centres), np.array(deviations), shares)

    @classmethod
    def at(cls, symmetry: Symmetry, centre: Array) -> "Domain":
        """Return the domain of the images that lie nearest to one point."""
        lifted = symmetry.lift.up(centre[None])
        return cls(symmetry, lifted, np.ones_like(lifted), np.ones(1))

    def _moved(self, flips: bool, other_than: Relabelling | None = None) -> Array:
        masks = [
            x.moved
            for x in self.symmetry.relabellings
            if x.is_flip == flips and x is not other_than
        ]
        return np.any([np.zeros(self.centres.shape[1], bool), *masks], 0)

    @cached_property
    def _columns(self) -> dict[Relabelling, tuple[Array, Array]]:
        """By label, the signs and coordinates that tell labels apart and that no other moves."""
        found = {}
        for x in self.symmetry.relabellings:
            if not x.is_flip:
                own = x.of_first_label & ~self._moved(flips=False, other_than=x)
                signs = np.where(self._moved(flips=True)[own], 1, x.sign[:, own])
                found[x] = signs, x.source[:, own]
        return found

    def _nearest(self, lifted: Array) -> tuple[Array, dict[Relabelling, Array]]:
        """Return each row's centre and its orders of the labels, which ignore all signs."""
        flipped, still = self._moved(flips=True), ~self._moved(flips=False)
        x, centres = (np.where(flipped, np.abs(y), y) for y in (lifted, self.centres))
        best, nearest = np.full(len(x), np.inf), np.zeros(len(x), int)
        chosen = {r: np.tile(np.arange(r.n_labels), (len(x), 1)) for r in self._columns}
        features = {r: signs * x[:, at] for r, (signs, at) in self._columns.items()}
        for i, (centre, deviation) in enumerate(zip(centres, self.deviations)):
            spend(_CALL_WORK + 5 * x.size)
            total = (((x - centre) / deviation)[:, still] ** 2).sum(1)
            total += 2 * (np.log(deviation).sum() - np.log(self.shares[i]))
            orders = {}
            for relabelling, (signs, at) in self._columns.items():
                own, wanted, precision = (
                    features[relabelling],
                    signs * centre[at],
                    deviation[at] ** -2,
                )
                costs = own**2 @ precision.T - 2 * own @ (wanted * precision).T
                costs += (wanted**2 * precision).sum(1)
                orders[relabelling] = _best_orders(costs, total + costs.min(1).sum(1) <= best)
                total += np.take_along_axis(costs, orders[relabelling][:, None], 1).sum((1, 2))
            nearer = total < best
            best[nearer], nearest[nearer] = total[nearer], i
            for relabelling, order in orders.items():
                chosen[relabelling][nearer] = order[nearer]
        return nearest, chosen

    def fold(self, x: Array) -> tuple[Array, Array]:
        """Return the image of each row that lies in the domain, and mark the rows that did."""
        lifted = self.symmetry.lift.up(np.nan_to_num(x).clip(-_FARTHEST, _FARTHEST))
        spend(_FLIP_WORK * len(self.symmetry.relabellings))
        (nearest, orders), inside = self._nearest(lifted), np.ones(len(x), bool)
        for relabelling in self.symmetry.relabellings:
            if relabelling.is_flip:
                pull = (self.centres / self.deviations**2)[:, relabelling.moved][nearest]
                is_wrong = (lifted[:, relabelling.moved] * pull).sum(1) < 0
                order = np.column_stack([is_wrong, ~is_wrong]).astype(int)
            else:
                order = orders[relabelling]
            outside = (order != np.arange(relabelling.n_labels)).any(1)
            lifted[outside] = relabelling.permute(lifted[outside], order[outside])
            inside &= ~outside
        return np.where(inside[:, None], x, self.symmetry.lift.down(lifted)), inside


def domain_of_draws(symmetry: Symmetry, x: Array) -> Domain:
    """Return a domain in which draws with any labels come close together (after Stephens)."""
    domain = Domain.at(symmetry, x[-1])
    for _ in range(_N_RELABELLINGS):
        domain = Domain.around(symmetry, [domain.fold(x)[0]], np.ones(1))
    return domain
