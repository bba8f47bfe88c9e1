"""Guess which coordinates belong to one element of the index, as a slab does to its indicator.

The guess only shapes proposals.
"""

import numpy as np

from pymc_cc._model import PointFunction, Target
from pymc_cc._numerics import Array, Shared

MAX_LEVELS = 8  # values of an element that are told apart; each takes a proof of what is used


class Owners(Shared):
    """A coordinate has an owner if that element alone changes its use or its prior.

    Attributes
    ----------
    element : ndarray
        The owner of each coordinate, or -1.
    unused : ndarray
        By the owner's level above its lowest value, and by coordinate.
    """

    def __init__(self, target: Target):
        self.index = index = target.index
        n_levels = min(int(index.counts.max()), MAX_LEVELS)
        self.element = np.full(target.space.dim, -1)
        self.unused = np.zeros((n_levels, target.space.dim), bool)
        if target.drawable.any():
            probe = _OwnerProbe(target, index.values_from(index.lower, n_levels)[0])
            self.element = probe.owners()
            self.unused = ~np.array([target.used(m) for m in probe.settings]) & (self.element >= 0)
        self.owned = np.flatnonzero(self.element >= 0)

    def levels(self, m: Array, rows: Array | int, coordinates: Array) -> Array:
        """Return the level of each owned coordinate's owner, in some rows of ``m``."""
        owners = self.element[coordinates]
        return np.minimum(m[rows, owners] - self.index.lower[owners], len(self.unused) - 1)

    def active(self, m: Array) -> Array:
        """Mark the coordinates that their owners have not switched off."""
        active = np.ones(len(self.element), bool)
        active[self.owned] = ~self.unused[self.levels(m[None], 0, self.owned), self.owned]
        return active


class _OwnerProbe:
    """Changes some elements, and sees which coordinates change their use or their prior."""

    def __init__(self, target: Target, settings: Array):
        self.target, self.settings, space = target, settings, target.space
        self._priors = PointFunction(target.graph, [target.graph.terms[x] for x in space.names])
        self._z = space.initial + np.random.default_rng(0).uniform(0.1, 0.3, (1, space.dim))
        self._used, self._log_prior = target.used(settings[0]), self._log_priors(settings[0])

    def _log_priors(self, m: Array) -> Array:
        terms = self._priors(self.target.values(m[None], self._z))
        pairs = zip(terms, self.target.space.parameters)
        return np.concatenate([term.ravel().repeat(p.size // term.size) for term, p in pairs])

    def _notices(self, m: Array) -> Array:
        same_prior = np.isclose(self._log_priors(m), self._log_prior, equal_nan=True)
        return (self.target.used(m) != self._used) | ~same_prior

    def owners(self) -> Array:
        """Find each coordinate's owner by group testing, one binary digit of its number at a time.

        For each digit the elements fall into two halves. A coordinate has an owner only if it
        responds to exactly one half every time.
        """
        size, unexamined = self.target.index.size, self.target.drawable.copy()
        owners = np.full(len(unexamined), -1)
        for m in self.settings[1:]:
            if not (noticed := self._notices(m) & unexamined).any():
                continue
            unexamined &= ~noticed
            number = np.zeros(len(owners), int)
            for digit in range((size - 1).bit_length()):
                half = (np.arange(size) >> digit) % 2 == 1
                by_half = self._notices(np.where(half, m, self.settings[0]))
                by_rest = self._notices(np.where(half, self.settings[0], m))
                noticed &= by_half != by_rest
                number += by_half * 2**digit
            owners = np.where(noticed & (number < size), number, owners)
        return owners
