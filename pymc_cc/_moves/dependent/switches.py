"""Guess what each element of a dependent index acts on. The guess only shapes proposals."""

from dataclasses import dataclass

import numpy as np

from pymc_cc._model import PointFunction, Target
from pymc_cc._numerics import Array, Shared

_LEAST_NOISE_EFFECT = 0.5  # on the log curvature; a log scale has 2, and a log variance 1


@dataclass(frozen=True)
class Switches(Shared):
    """Which coordinates each element of the index acts on."""

    on: Array
    """The setting that uses the most coordinates."""
    off: Array
    vanishes: Array
    """By element and coordinate: unused when that element is off."""
    changes_prior: Array
    """By element and coordinate: the element changes its prior, or brings it into use when off."""

    @property
    def touches(self) -> Array:
        return self.vanishes | self.changes_prior

    def active(self, m: Array) -> Array:
        """Mark the coordinates that no element has switched off."""
        return ~self.vanishes[m != self.on].any(0)


def _prior_terms(target: Target) -> PointFunction:
    """Return the function that gives the prior term of each variable of the block."""
    return PointFunction(target.graph, [target.graph.terms[name] for name in target.space.names])


def find_switches(target: Target) -> Switches:
    """Flip each element in turn, and see which coordinates notice."""
    space = target.space
    off, on = target.index.extreme_settings()
    size = target.index.size
    if not space.dim:
        return Switches(on, off, np.zeros((size, 0), bool), np.zeros((size, 0), bool))
    if target.used(off).sum() > target.used(on).sum():
        off, on = on, off
    flipped = np.where(np.eye(size, dtype=bool), off, on)
    used, after = target.used(on), np.array([target.used(m) for m in flipped])
    z = space.initial + np.random.default_rng(0).uniform(0.1, 0.3, (1, space.dim))
    terms = _prior_terms(target)(target.values(np.vstack([flipped, on]), z))
    flat = np.broadcast_to(space.spread_terms(dict(zip(space.names, terms))), (size + 1, space.dim))
    return Switches(on, off, used & ~after, (flat[:-1] != flat[-1]) | (after & ~used))


class Structure:
    """The indicators that act as spike-and-slab switches, and the coordinates they govern."""

    def __init__(self, target: Target, switches: Switches):
        self.target, self.switches, self.space = target, switches, (space := target.space)
        graph, index = target.graph, target.index
        plain = target.drawable & ~space.transformed
        plain &= space.mask_of(
            [p.name for p in space.parameters if graph.terms[p.name].ndim == len(p.shape)]
        )
        touches = switches.touches
        self.indicators = (index.counts == 2) & (switches.on != switches.off) & touches.any(1)
        self.indicators &= ~(touches & ~plain).any(1)
        self.gated = touches.any(0) & plain
        reading = [
            t for t in target.terms if graph.reads[t] & set(space.names) and t not in index.names
        ]
        self.likelihood = target.part(reading)
        self.indicators &= self._off_means_zero()
        self.gated = touches[self.indicators].any(0)
        gated_names = set(space.names_of(self.gated))
        parents = set().union(*map(graph.parents, [*gated_names, *index.names])) - gated_names
        shared = ~touches.any(0) & ~space.mask_of(parents) & target.used(switches.on)
        self.noise = self._noise_scale(shared & space.transformed)
        self.free = self.gated | (shared & ~self.noise)
        self.index_prior = target.part(
            [t for t in target.terms if not graph.reads[t] & gated_names]
        )
        self.prior_terms = _prior_terms(target)
        vanishes = switches.vanishes & self.gated
        self.gates = np.full((space.dim, int(vanishes.sum(0).max(initial=1))), -1, np.int64)
        for coordinate, column in enumerate(vanishes.T):
            self.gates[coordinate, : column.sum()] = np.flatnonzero(column)
        changes = switches.changes_prior & self.indicators[:, None]
        self.switch = np.where(changes.any(0), changes.argmax(0), -1)

    def _off_means_zero(self) -> Array:
        """Test whether turning an indicator off changes the likelihood as zeroing its slab does."""
        target, space, switches = self.target, self.space, self.switches
        z = space.initial + np.random.default_rng(0).uniform(1e-3, 2e-3, (1, space.dim))
        flipped = np.where(np.eye(target.index.size, dtype=bool), switches.off, switches.on)
        off = self.likelihood.log_density(flipped, z, self.gated[None])
        zeroed = self.likelihood.log_density(
            switches.on[None], np.where(switches.vanishes, 0.0, z), self.gated[None]
        )
        return np.isfinite(off) & np.isclose(off, zeroed, rtol=1e-9, atol=1e-9)

    def curvatures(self, m: Array, z: Array, steps: Array) -> Array:
        """Return the likelihood's second differences along ``steps``, at each row of ``z``."""
        rows = np.concatenate([z - steps, z, z + steps])
        below, middle, above = self.likelihood.log_density(m[None], rows, self.gated[None]).reshape(
            3, -1
        )
        return 2 * middle - below - above

    @np.errstate(all="ignore")
    def _noise_scale(self, candidates: Array) -> Array:
        """Mark the coordinate, if any, that most changes how sharply the data fix the slabs."""
        space, shifts = self.space, np.eye(self.space.dim)[candidates]
        steps = self.gated * np.random.default_rng(0).normal(0, 0.1, space.dim)
        found = self.curvatures(
            self.switches.on, space.initial + np.vstack([shifts, 0 * steps]), steps
        )
        effects = np.nan_to_num(np.abs(np.log(found[:-1] / found[-1])), posinf=0)
        if effects.max(initial=0) > _LEAST_NOISE_EFFECT:
            return shifts[effects.argmax()] > 0
        return np.zeros_like(candidates)

    def all_on(self, m: Array) -> Array:
        """Turn the indicators on, and leave the index's other elements."""
        return np.where(self.indicators, self.switches.on, m)
