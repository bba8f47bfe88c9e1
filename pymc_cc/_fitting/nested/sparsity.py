"""Find the pattern of the effects' Hessian by probing, and the order that makes it an arrow.

A wrong pattern gives a wrong Hessian, which only makes the weights less even.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_cc._fitting.nested.curvature import Curvature, measure, products
from pymc_cc._fitting.nested.effects import Effects, Layout, Summed
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, ArrowFactor, Generator

_N_GROUPS = 32  # columns are probed in this many random groups at a time
_FEW = 4 * _N_GROUPS  # up to here, probing each column alone is as cheap
_LARGE_DENSE = 200  # a dense variable of this size is worth trying in cumulative sums
_STEP = 1e-3  # large beside rounding, and too small to leave the support
_TOLERANCE = 0.05  # squared error in standard units
_CHUNK_ELEMENTS = 2**22  # bounds the memory of the pairs


class _Prober:
    """Tells which entries of the gradient notice a change in a group of effects."""

    def __init__(self, effects: Effects, x: Array, rng: Generator):
        self.effects, self.rng = effects, rng
        self.hubs, self.point = effects.layout.split(x[None])
        # Anything smaller, beside a row's largest response, is rounding or does not matter.
        self.noise = 1e-8 if effects.is_exact else 1e-3

    @np.errstate(invalid="ignore")
    def responses(self, columns: Array, groups: Array) -> Array:
        """Return, by group and by one of ``columns``, whether that entry responds."""
        offsets = np.zeros((groups.max() + 2, self.point.shape[1]))
        offsets[groups, columns] = _STEP * self.rng.uniform(1, 2, len(columns))
        slopes = self.effects.gradient(self.hubs, (self.point + offsets)[None])[0][:, columns]
        change = np.abs(slopes[:-1] - slopes[-1])
        return ~(change <= self.noise * change.max(0))

    def random_responses(self, columns: Array) -> tuple[Array, Array]:
        """Return the columns' random groups, and the responses to those."""
        groups = self.rng.permutation(len(columns)) % _N_GROUPS
        return groups, self.responses(columns, groups)

    def crowded(self, columns: Array) -> Array:
        """Mark the rows with too many entries for groups to tell apart."""
        return self.random_responses(columns)[1].mean(0) > 0.5

    def pattern(self, columns: Array) -> sparse.csr_array:
        """Keep the pairs in which each responds to the other's group, in every round."""
        n = len(columns)
        if n <= _FEW:
            found = self.responses(columns, np.arange(n))
            return sparse.csr_array(found | found.T)
        rounds = [self.random_responses(columns)]
        # A false pair survives a round if it shares a group, or each meets the other's by chance.
        survival = 1 / _N_GROUPS + min(rounds[0][1].mean(0).max(), 0.6) ** 2
        while survival ** len(rounds) * n**2 > 0.1:
            rounds.append(self.random_responses(columns))
        parts = []
        for rows in np.array_split(np.arange(n), 1 + n**2 // _CHUNK_ELEMENTS):
            linked = np.ones((len(rows), n), bool)
            for groups, responses in rounds:
                linked &= responses[groups[rows]] & responses[:, rows].T[:, groups]
            parts.append(sparse.csr_array(linked))
        return sparse.vstack(parts, "csr")


def _variables(posterior: Conditional, hubs: Array) -> list[tuple[Array, Summed | None]]:
    """List each variable's effects, smallest first, and where it lies if all of it is effects."""
    space, found = posterior.space, []
    for p in space.parameters:
        inside = space.mask_of([p.name])[posterior.free]
        if len(columns := np.flatnonzero(inside[~hubs])):
            whole = len(columns) == p.size
            found.append((columns, Summed(int(inside.argmax()), p.shape, 0) if whole else None))
    return sorted(found, key=lambda variable: len(variable[0]))


def _worth_summing(posterior: Conditional, layout: Layout, x: Array, rng: Generator) -> Layout:
    """Take cumulative sums of each large variable that is dense without them and not with them."""

    def crowding(layout: Layout, columns: Array) -> float:
        prober = _Prober(Effects(posterior, layout), x, rng)
        return prober.random_responses(columns)[1].mean()

    for columns, place in _variables(posterior, layout.hubs):
        if place is None or len(columns) < _LARGE_DENSE or crowding(layout, columns) < 0.5:
            continue
        for axis in range(len(place.shape)):
            trial = replace(layout, summed=(*layout.summed, place._replace(axis=axis)))
            if crowding(trial, columns) < 0.5:
                layout = trial
                break
    return layout


def _arrangement(layout: Layout, columns: Array, pattern: sparse.csr_array) -> Layout:
    """Order these columns into a narrow band, and let all the others be dense."""
    order = reverse_cuthill_mckee(sparse.csr_matrix(pattern), symmetric_mode=True)
    first, second = pattern[order][:, order].nonzero()
    bandwidth = int(np.abs(first - second).max(initial=0))
    every = np.concatenate([columns[order], np.setdiff1d(np.arange(layout.size), columns)])
    return replace(layout, order=every, n_banded=len(columns), bandwidth=bandwidth)


def find_layout(posterior: Conditional, hubs: Array, x: Array, rng: Generator) -> Layout:
    """Return the arrangement of the effects under which a Hessian is cheapest."""
    # Judged at an ordinary point: at a special one, such as zero correlation, ties can vanish.
    jittered = x + np.where(hubs, rng.uniform(0.1, 0.3, len(x)), rng.normal(0, 0.01, len(x)))
    x = jittered if np.isfinite(posterior.log_density(jittered[None])[0]) else x
    layout = _worth_summing(posterior, Layout.dense(hubs), x, rng)
    effects = Effects(posterior, layout)
    prober, columns = _Prober(effects, x, rng), np.arange(layout.size)
    variables = [variable for variable, _ in _variables(posterior, hubs)]
    # Of two crossed factors, making the smaller one dense leaves the larger one sparse.
    while len(columns) > _FEW and len(crowded := columns[prober.crowded(columns)]):
        smallest = next(variable for variable in variables if np.isin(variable, crowded).any())
        columns = np.setdiff1d(columns, np.intersect1d(smallest, crowded))
    options = [layout]
    if len(columns):
        pattern = prober.pattern(columns)
        degree = pattern.sum(1)
        choices = [degree <= limit for limit in np.unique(degree)]
        choices += [np.isin(columns, np.concatenate(variables[i:])) for i in range(len(variables))]
        for kept in map(np.flatnonzero, filter(np.any, choices)):
            options.append(_arrangement(layout, columns[kept], pattern[kept][:, kept]))
    return min(options, key=lambda x: x.n_colours * effects.gradient_cost + x.factor_cost)


@np.errstate(all="ignore")
def pattern_holds(curvature: Curvature, hubs: Array, effects: Array) -> bool:
    """Tell whether the arrow that is measured at a point acts on a probe as the Hessian does."""
    of, scale, hubs, point = curvature.effects, curvature.scale, hubs[None], effects[None]
    slope = of.gradient(hubs, point[:, None])[:, 0]
    matrix = measure(of, scale, hubs, point, slope)
    factor = ArrowFactor.of(matrix)
    probe = factor.colour(np.random.default_rng(0).choice([-1.0, 1.0], point.shape))
    error = products(of, scale, hubs, point, slope, probe)[:, 0] - matrix.times(probe[0])
    return bool((factor.solve(error) ** 2).sum() < _TOLERANCE)
