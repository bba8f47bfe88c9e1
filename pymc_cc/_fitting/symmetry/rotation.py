"""Take the rotations of factors out, by the QR factorisation of a matrix of loadings."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import qr
from scipy.special import multigammaln

from pymc_cc._fitting.symmetry.search import rough_summit
from pymc_cc._graph import rebuild
from pymc_cc._model import Conditional, Marginal
from pymc_cc._numerics import Array, Generator, Shared

_MAX_FACTORS, _MAX_VARIABLES = 12, 4  # each variable triples the number of trials


def _upright(matrices: Array) -> Array:
    """Return the orthogonal factors of QR factorisations whose diagonals are positive."""
    q, r = np.linalg.qr(matrices)
    return q * np.where(np.diagonal(r, 0, -2, -1) < 0, -1.0, 1.0)[..., None, :]


def _turned(x: Array, columns: Array, turns: Array) -> Array:
    x = x.copy()
    x[:, columns] = turns @ x[:, columns]
    return x


@dataclass(frozen=True, eq=False)
class Rotation(Shared):
    """Coordinates ``y`` in which the first vectors are a triangle, with its diagonal in logs."""

    columns: Array
    """The coordinates of the vectors that turn together, by factor and vector."""

    @property
    def _diagonal(self) -> Array:
        return np.diagonal(self.columns)

    @property
    def _zeros(self) -> Array:
        return self.columns[np.tril_indices(len(self.columns), -1)]

    @property
    def _powers(self) -> Array:
        return np.arange(len(self.columns), 0, -1)

    @property
    def _log_volume(self) -> float:
        """That of all rotations and reflections."""
        k = len(self.columns)
        return k * math.log(2) + k * k / 2 * math.log(math.pi) - multigammaln(k / 2, k)

    @np.errstate(all="ignore")
    def to_model(self, y: Array, rng: Generator | None = None) -> tuple[Array, Array]:
        """Return rows of ``x`` and the log Jacobian. Given a generator, turn them at random."""
        x = np.zeros((len(y), y.shape[1] + len(self._zeros)))
        x[:, np.delete(np.arange(x.shape[1]), self._zeros)] = y
        log_jacobian = x[:, self._diagonal] @ self._powers + self._log_volume
        x[:, self._diagonal] = np.exp(x[:, self._diagonal])
        if rng is not None:
            k = len(self.columns)
            x = _turned(x, self.columns, _upright(rng.standard_normal((len(x), k, k))))
        return x, log_jacobian

    @np.errstate(all="ignore")
    def from_model(self, x: Array) -> Array:
        """Undo `to_model`."""
        first_vectors = x[:, self.columns[:, : len(self.columns)]]
        y = _turned(x, self.columns, _upright(first_vectors).swapaxes(1, 2))
        y[:, self._diagonal] = np.log(y[:, self._diagonal])
        return np.delete(y, self._zeros, 1)

    def applied_to(self, posterior: Conditional) -> Conditional:
        """Return the posterior as a density of ``y``."""
        space, place = posterior.space, np.flatnonzero(posterior.free)
        free, base, powers = posterior.free.copy(), posterior.base.copy(), np.zeros(space.dim)
        powers[place[self._diagonal]] = self._powers
        fixed = place[self._zeros]
        free[fixed], base[fixed], base[powers > 0] = False, 0.0, 0.0
        (name,) = space.names_of(powers > 0)
        value = posterior.target.graph.parameters[name].value
        powers = space.values(powers[None])[name][0]
        natural = value.type.filter_variable(pt.switch(powers > 0, pt.exp(value), value))
        terms = posterior.target.terms
        terms = dict(zip(terms, rebuild(list(terms.values()), {value: natural})))
        terms["rotations"] = (powers * value).sum() + self._log_volume
        return posterior.with_terms(terms, free, base)


def _vectors_by_variable(posterior: Conditional, length: int) -> list[list[Array]]:
    """List, for the largest unbounded variables, the ways to see each as vectors of a length."""
    space, position, found = posterior.space, np.cumsum(posterior.free) - 1, []
    for p in sorted(space.parameters, key=lambda p: -p.size):
        if p.transform is None and posterior.free[space.slices[p.name]].all():
            at = position[space.slices[p.name]].reshape(p.shape)
            axes = [axis for axis, n in enumerate(p.shape) if n == length]
            found.append([np.moveaxis(at, axis, 0).reshape(length, -1) for axis in axes])
    return [ways for ways in found if ways][:_MAX_VARIABLES]


def find_rotation(posterior: Conditional, rng: Generator) -> Rotation | None:
    """Turn the variables that share an axis, and see whether the density changes."""
    if isinstance(posterior, Marginal):
        return None
    lengths = {min(p.shape) for p in posterior.space.parameters if len(p.shape) == 2}
    for k in sorted(lengths.intersection(range(2, _MAX_FACTORS + 1))):
        x = posterior.base[None, posterior.free] + rng.normal(0, 0.5, (2, posterior.dim))
        turns, heights = _upright(rng.standard_normal((2, k, k))), posterior.log_density(x)
        for choice in product(*([None, *ways] for ways in _vectors_by_variable(posterior, k))):
            blocks = sorted(
                (b for b in choice if b is not None), key=lambda b: (b.shape[1] < k, b.size)
            )
            if not blocks or blocks[0].shape[1] < k or not np.isfinite(heights).any():
                continue
            turned = posterior.log_density(_turned(x, np.hstack(blocks), turns))
            if np.allclose(turned, heights, 1e-9, 1e-7):
                # The triangle is made of the vectors that are farthest from lying in one plane.
                *_, pivots = qr(rough_summit(posterior, x[0])[blocks[0]], pivoting=True)
                return Rotation(np.hstack([blocks[0][:, pivots], *blocks[1:]]))
    return None
