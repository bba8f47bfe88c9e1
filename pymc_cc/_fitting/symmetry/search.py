"""Find a posterior's relabellings from its gradient alone, however the model spells them.

At a point that every symmetry leaves alone, coordinates that can be exchanged have equal gradients.
Push two of them apart, and then the other way. The gradients of all other coordinates follow suit,
and matching them shows what must be exchanged along with the two. This is the colour refinement by
which the automorphisms of a graph are found.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_cc._fitting.derivatives import gradient
from pymc_cc._fitting.symmetry.domains import Domain
from pymc_cc._fitting.symmetry.relabelling import Lift, Relabelling, Symmetry
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator

_MAX_ROUNDS = 6  # of refinement; each reaches one term further
# In typical sizes. A push beyond a narrow component's width leaves the others without any data.
_PUSHES = (3e-3, 0.1, 1e-4, 3e-6)
_MAX_TRIES = 2  # of one set of coordinates, from different high points
_BROKEN = 0.5  # the loss of log density, on undoing an asymmetry, that shows it to matter
_MAX_JUDGED, _MAX_FAILURES = 64, 6  # sets of coordinates that look alike; most are so by chance
_MAX_LABELS = 64
_ROUGH_ITERATIONS = 60  # iterations


class _Colouring(NamedTuple):
    """Rows of lifted points, whose coordinates share a colour until a gradient tells them apart."""

    colour: Array
    sign: Array
    """Zero for a coordinate that has stayed at zero."""
    size: Array

    @property
    def x(self) -> Array:
        return self.sign * self.size


def rough_mode(posterior: Conditional, start: Array) -> Array:
    """Go some way uphill, in any number of dimensions, to see which symmetries the mass breaks."""

    def loss(x: Array) -> tuple[float, Array]:
        slope = np.nan_to_num(gradient(posterior, x[None], np.ones(len(x)))[0], posinf=0, neginf=0)
        return min(-posterior.log_density(x[None])[0], 1e100), -slope

    limits = {"maxiter": _ROUGH_ITERATIONS, "maxfun": 2 * _ROUGH_ITERATIONS}
    with np.errstate(all="ignore"):
        return minimize(loss, start, jac=True, method="L-BFGS-B", options=limits).x


class SymmetrySearch:
    """Collects the relabellings that move some high points of a posterior.

    Attributes
    ----------
    symmetry : Symmetry
        What has been found so far.
    """

    def __init__(self, posterior: Conditional, rng: Generator):
        self.posterior, self.rng = posterior, rng
        self.symmetry = Symmetry(lift := Lift.for_(posterior))
        self._lift, self._tried = lift, Counter[tuple[int, ...]]()
        # The elements of a zero sum can be exchanged, but have no sign to change.
        in_a_sum = lift.is_in_a_sum[None].astype(int)
        self._origin = self._split(_Colouring(in_a_sum, in_a_sum, 0.0 * in_a_sum))

    @property
    def is_hopeful(self) -> bool:
        """Whether any coordinate has a twin, or could change its sign."""
        colour, sign, _ = self._origin
        return colour.max() + 1 < colour.size or not sign.all()

    def _heights(self, lifted: Array) -> Array:
        return self.posterior.log_density(self._lift.down(lifted))

    @np.errstate(all="ignore")
    def _split(self, old: _Colouring) -> _Colouring:
        """Tell apart the coordinates of one colour whose gradients differ."""
        x = self._lift.down(old.x)
        slope = gradient(self.posterior, x, np.ones(x.shape[1]))
        slope = self._lift.gradient(np.nan_to_num(slope, posinf=0, neginf=0))
        logp = np.nan_to_num(self.posterior.log_density(x[:1])[0], neginf=0)
        rounding = 1e-12 if self.posterior.has_gradient else 1e-8
        steepest = np.abs(slope).max()
        noise = rounding * (1 + abs(logp) + steepest) + 1e-15 * abs(logp) * steepest
        sign = np.where((old.sign == 0) & (np.abs(slope) > noise), np.sign(slope), old.sign)
        key = (sign * slope).ravel()
        order = np.lexsort([key, old.colour.ravel()])
        is_new = np.diff(key[order]) > noise + 1e-6 * np.abs(key[order][1:])
        is_new |= np.diff(old.colour.ravel()[order]) > 0
        colour = np.empty(key.size, int)
        colour[order] = np.append(0, is_new.cumsum())
        return _Colouring(colour.reshape(sign.shape), sign.astype(int), old.size)

    def _jittered(self, colouring: _Colouring, size: Array, step: Array) -> _Colouring:
        jitter = self.rng.uniform(-1, 1, colouring.colour.max() + 1)[colouring.colour]
        return colouring._replace(size=size + step * jitter)

    def _symmetric_point(self, start: _Colouring, anchor: Array) -> tuple[_Colouring, Array]:
        """Average the anchor within each colour until the colours are steady.

        Also return the typical size of the anchor's departures from that point.
        """

        def mean(values: Array) -> Array:
            colour = start.colour[0]
            return (np.bincount(colour, values[0]) / np.bincount(colour).clip(1))[start.colour]

        for _ in range(_MAX_ROUNDS):
            size = mean(start.sign * anchor)
            unit = np.sqrt(mean((anchor - start.sign * size) ** 2)) + 1e-3 * np.abs(size) + 1e-9
            start = self._jittered(start, size, 0.1 * unit)
            if (finer := self._split(start)).colour.max() == start.colour.max():
                break
            start = finer
        return start, unit

    def _matching(self, pair: _Colouring, step: Array) -> tuple[Array, Array] | None:
        """Refine two rows, and return the signed permutation from the first to the second."""
        for _ in range(_MAX_ROUNDS):
            finer = self._split(pair)
            if len(np.unique(finer.colour)) == len(np.unique(pair.colour)):
                break
            pair = self._jittered(finer, finer.size, step)
        first, second = np.argsort(pair.colour, 1, kind="stable")
        if (pair.colour[0, first] != pair.colour[1, second]).any():
            return None
        source = first[np.argsort(second)]
        return source, np.where(pair.sign[0, source] * pair.sign[1] < 0, -1, 1)

    def _exchange(
        self, point: _Colouring, unit: Array, seeds: list[int], probes: Array
    ) -> tuple[Array, Array] | None:
        """Find a symmetry that exchanges two coordinates, or changes the sign of one."""
        for push in _PUSHES[: 2 if len(seeds) == 1 else None]:
            colour, sign, size = (part.repeat(2, 0) for part in point)
            new, offsets = (
                colour.max() + np.array([1, 2]),
                push * unit[0, seeds[0]] * np.r_[1, -0.8],
            )
            if len(seeds) == 1:
                colour[:, seeds], sign[:, seeds], size[:, seeds] = new[0], [[1], [-1]], offsets[0]
            else:
                colour[:, seeds] = new, new[::-1]
                size[:, seeds] += [offsets, offsets[::-1]]
            if found := self._matching(_Colouring(colour, sign, size), push * unit):
                source, signs = found
                before, after = self._heights(probes), self._heights(signs * probes[:, source])
                if np.isfinite(before).any() and np.allclose(before, after, 1e-8, 1e-6):
                    return found
        return None

    def _suspects(self, point: _Colouring, anchor: Array) -> Iterator[list[int]]:
        """List the sets of twins, and the single zeros, that the anchor has cause to tell apart."""
        colour, sign = point.colour[0], point.sign[0]
        (zeros,) = np.nonzero(sign == 0)
        counts = np.bincount(colour[sign != 0], minlength=1)
        twins = np.flatnonzero((counts > 1) & (counts <= _MAX_LABELS))
        sets = [np.flatnonzero((colour == x) & (sign != 0)) for x in twins]
        sets = sorted(sets, key=lambda x: -np.ptp(sign[x] * anchor[x]))[:_MAX_JUDGED]
        sets += list(zeros[np.argsort(-np.abs(anchor[zeros]))[:_MAX_JUDGED], None])
        undone = np.tile(anchor, (len(sets) + 1, 1))
        for row, members in zip(undone, sets):
            row[members] = sign[members] * (sign[members] * anchor[members]).mean()
        *logps, top = self._heights(undone)
        for i in np.argsort(logps):
            if logps[i] < top - _BROKEN:
                yield sets[i].tolist()

    def _relabelling(
        self, point: _Colouring, unit: Array, members: list[int], probes: Array
    ) -> Relabelling | None:
        first, *others = members
        found = [(np.arange(probes.shape[1]), np.ones(probes.shape[1], int))]
        for n_tried, seeds in enumerate([[first, other] for other in others] or [members]):
            if n_tried == 2 and len(found) == 1:
                break
            if exchange := self._exchange(point, unit, seeds, probes):
                found.append(exchange)
        return Relabelling(*map(np.array, zip(*found))) if len(found) > 1 else None

    def _folds_back(self, symmetry: Symmetry, anchor: Array) -> bool:
        """Check that the relabellings form a group: all images of a point must fold to one."""
        centre = anchor + 0.1 * self.rng.standard_normal(len(anchor))
        x = self._lift.down(anchor + self.rng.standard_normal((1, len(anchor))))
        domain = Domain.at(symmetry, self._lift.down(centre[None])[0])
        folded, _ = domain.fold(symmetry.random_images(x.repeat(12, 0), self.rng))
        return np.allclose(folded, folded[0])

    def _separates_modes(self, relabelling: Relabelling, anchor: Array) -> bool:
        """Two groups with the same data can be exchanged too, but with no valley between."""
        images = relabelling.sign * anchor[relabelling.source]
        for flip in (x for x in self.symmetry.relabellings if x.is_flip):
            images = flip.exchange(images, (images @ (anchor * flip.moved) < 0).astype(int))
        top, *midway = self._heights((anchor + images) / 2)
        return min(midway) < top - _BROKEN

    def _is_known(self, members: list[int]) -> bool:
        is_flip = len(members) == 1
        known = [x for x in self.symmetry.relabellings if is_flip or not x.is_flip]
        is_moved = any(x.moved[members].all() for x in known)
        return is_moved or self._tried[tuple(members)] == _MAX_TRIES

    def learn(self, x: Array) -> bool:
        """Look for the relabellings that move a high point. Return whether any is new."""
        if not self.is_hopeful:
            return False
        before, anchor = self.symmetry, self._lift.up(x[None])[0]
        probes = anchor + 0.02 * self.rng.standard_normal((3, len(anchor))) * (np.abs(anchor) + 0.1)
        # Deep in a funnel many changes make no difference, so an ordinary point must agree too.
        probes[0] = self._lift.up(
            self.rng.normal(self.posterior.base[self.posterior.free], 0.3)[None]
        )
        point, unit = self._symmetric_point(self._origin, anchor[None])
        self._try(point, unit, anchor, probes)
        if not point.sign.all():
            # Centred data leave twins at zero too, where they cannot be told from all other zeros.
            positive = point._replace(sign=np.where(point.sign == 0, 1, point.sign))
            self._try(*self._symmetric_point(positive, anchor[None]), anchor, probes)
        return self.symmetry is not before

    def _try(self, point: _Colouring, unit: Array, anchor: Array, probes: Array) -> None:
        n_failures = 0
        for members in self._suspects(point, anchor):
            if self._is_known(members):
                continue
            self._tried[tuple(members)] += 1
            found = self._relabelling(point, unit, members, probes)
            larger = (
                found and self._separates_modes(found, anchor) and self.symmetry.joined_by(found)
            )
            if larger and larger.size >= self.symmetry.size and self._folds_back(larger, anchor):
                self.symmetry = larger
            elif (n_failures := n_failures + 1) == _MAX_FAILURES:
                return
