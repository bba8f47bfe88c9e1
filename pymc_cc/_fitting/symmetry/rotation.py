"""Take the rotations of factors out, by the QR factorisation of a matrix of loadings.

A constraint, such as the sign of one loading, breaks the symmetry in a part of the space. The fit
is then made to a symmetric density that lies above the posterior. Its draws are turned at random
and weighed by the posterior itself, which puts the constraint back.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from scipy.linalg import qr
from scipy.special import multigammaln

from pymc_cc._fitting.symmetry.search import rough_mode
from pymc_cc._graph import may_change, rebuild
from pymc_cc._model import Conditional, Marginal, PointFunction
from pymc_cc._numerics import Array, Generator, Shared

_MAX_FACTORS, _MAX_VARIABLES = 12, 4  # each variable triples the number of trials
_N_TURNS, _FEWEST_ALLOWED = 64, 0.05  # tried under a constraint, and the share that must meet it
_CHEAP = 1e6  # work for one point, up to which many turns are tried


def _upright(matrices: Array) -> Array:
    """Return the orthogonal factors of QR factorisations whose diagonals are positive."""
    q, r = np.linalg.qr(matrices)
    return q * np.where(np.diagonal(r, 0, -2, -1) < 0, -1.0, 1.0)[..., None, :]


def _turned(x: Array, columns: Array, turns: Array) -> Array:
    x = x.copy()
    x[:, columns] = turns @ x[:, columns]
    return x


def _random_turns(n: int, k: int, rng: Generator) -> Array:
    return _upright(rng.standard_normal((n, k, k)))


def _breaking_terms(posterior: Conditional, columns: Array) -> list[str]:
    """Name the terms that turning these vectors changes, or may change somewhere."""
    target, rng = posterior.target, np.random.default_rng(0)
    parameters, turned = target.graph.parameters, posterior.names_at(columns.ravel())
    x = posterior.base[None, posterior.free] + rng.normal(0, 0.5, (1, posterior.dim))
    points = []
    for row in x, _turned(x, columns, _random_turns(1, len(columns), rng)):
        values = target.values(posterior.m, posterior.embed(row))
        points.append({parameters[name].value: value[0] for name, value in values.items()})
    point, image = points
    free = [parameters[name].value for name in (*target.space.names, *target.context)]
    return [
        name
        for name, term in target.terms.items()
        if target.graph.reads[name].intersection(turned) and may_change(term, point, image, free)
    ]


def _under_turns(posterior: Conditional, columns: Array, names: list[str]) -> Variable:
    """Return the graph of some terms' sum, under each of a fixed set of turns."""
    turns = _random_turns(_N_TURNS, len(columns), np.random.default_rng(0))
    space, places = posterior.space, np.flatnonzero(posterior.free)[columns]
    z = pt.concatenate([p.value.ravel() for p in space.parameters])
    vectors = pt.dot(turns.reshape(-1, len(columns)), z[places]).reshape((_N_TURNS, -1))
    order, images = np.argsort(places.ravel()), {}
    for p in space.parameters:
        own = order[np.isin(places.ravel()[order], np.arange(space.dim)[space.slices[p.name]])]
        if len(own):
            images[p.value] = vectors[:, own].reshape((_N_TURNS, *p.shape)).astype(p.value.dtype)
    return vectorize_graph(pt.add(0.0, *(posterior.target.terms[x].sum() for x in names)), images)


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
            x = _turned(x, self.columns, _random_turns(len(x), k, rng))
        return x, log_jacobian

    @np.errstate(all="ignore")
    def from_model(self, x: Array) -> Array:
        """Undo `to_model`."""
        first_vectors = x[:, self.columns[:, : len(self.columns)]]
        y = _turned(x, self.columns, _upright(first_vectors).swapaxes(1, 2))
        y[:, self._diagonal] = np.log(y[:, self._diagonal])
        return np.delete(y, self._zeros, 1)

    def applied_to(self, posterior: Conditional) -> Conditional:
        """Return the posterior as a density of ``y``, with any constraint at its best turn."""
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
        if broken := _breaking_terms(posterior, self.columns):
            sums = _under_turns(posterior, self.columns, broken)
            terms = {name: term for name, term in terms.items() if name not in broken}
            terms[f"the best turn for {broken}"] = sums[sums.argmax()]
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


def _is_often_met(posterior: Conditional, columns: Array, names: list[str], x: Array) -> bool:
    """Tell whether some terms are a constraint, which a fair share of the turns of a point meet."""
    function = PointFunction(posterior.target.graph, [_under_turns(posterior, columns, names)])
    sums = function(posterior.target.values(posterior.m, posterior.embed(x[None])))[0]
    return bool(np.mean(sums > np.nanmax(sums) - 0.01) >= _FEWEST_ALLOWED)


def _rotation_of(posterior: Conditional, blocks: list[Array], x: Array) -> Rotation | None:
    """Return the rotation of these vectors, unless more than a loose constraint breaks it."""
    graph, columns = posterior.target.graph, np.hstack(blocks)
    broken = _breaking_terms(posterior, columns)
    may_constrain = {*graph.parameters, *(x.name for x in graph.model.potentials)}
    if broken and (posterior.is_black_box or not may_constrain.issuperset(broken)):
        return None
    mode = rough_mode(posterior, x)
    if broken and not _is_often_met(posterior, columns, broken, mode):
        return None
    # The triangle is made of the vectors that are farthest from lying in one plane.
    *_, pivots = qr(mode[blocks[0]], pivoting=True)
    return Rotation(np.hstack([blocks[0][:, pivots], *blocks[1:]]))


def find_rotation(posterior: Conditional, rng: Generator) -> Rotation | None:
    """Turn the variables that share an axis, and see whether the density changes."""
    if isinstance(posterior, Marginal):
        return None
    lengths = {min(p.shape) for p in posterior.space.parameters if len(p.shape) == 2}
    for k in sorted(lengths.intersection(range(2, _MAX_FACTORS + 1))):
        # The later points lie nearer to the start, which meets any constraint.
        noise = np.geomspace(0.5, 0.01, 4)[:, None] * rng.standard_normal((4, posterior.dim))
        x = posterior.base[posterior.free] + noise
        x = x[posterior.log_density(x) > -np.inf][:1]
        is_cheap = posterior.cost < _CHEAP and not posterior.is_black_box
        # Without a constraint, two turns show whether the density is level.
        turns = _random_turns(_N_TURNS if is_cheap else 2, k, rng)
        for choice in product(*([None, *ways] for ways in _vectors_by_variable(posterior, k))):
            blocks = sorted(
                (b for b in choice if b is not None), key=lambda b: (b.shape[1] < k, b.size)
            )
            if not blocks or blocks[0].shape[1] < k or not len(x):
                continue
            turned = posterior.log_density(
                _turned(x.repeat(len(turns), 0), np.hstack(blocks), turns)
            )
            is_level = turned > turned.max() - 1e-7 - 1e-9 * abs(turned.max())
            if is_level.sum() > 1 and (found := _rotation_of(posterior, blocks, x[0])):
                return found
    return None
