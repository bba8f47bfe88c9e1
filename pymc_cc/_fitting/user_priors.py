"""The user's pseudo-priors: PyMC or SciPy distributions on the variables' own scales."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_cc._fitting.pseudo_prior import PseudoPrior
from pymc_cc._graph import generator_rows, simplify
from pymc_cc._model import Conditional, Index, ModelGraph, Parameter, PointFunction, Target, Values
from pymc_cc._numerics import Array, Generator, PseudoPriorWarning, warn

Specification = dict[Any, dict[str | None, Any]]
"""Distributions by index value and variable name. A bare distribution has the name ``None``."""

_N_PROBES = 1000


def read_specification(
    given: Any, graph: ModelGraph, index: Index, values: Sequence
) -> Specification:
    """Check the layout of ``pseudo_priors`` against the index values that need one."""
    if not isinstance(given, Mapping):
        support = range(int(index.lower[0]), int(index.upper[0]) + 1)
        if len(given) not in (len(values), len(support)):
            raise ValueError(
                f"pseudo_priors has {len(given)} entries, but '{index.label}' takes the values "
                f"{list(values)}. Give one for each, in that order."
            )
        given = dict(zip(values if len(given) == len(values) else support, given))
    if missing := [value for value in values if value not in given]:
        raise ValueError(
            f"pseudo_priors is missing {index.label} = {missing}. Give one for each value."
        )
    inside = range(int(index.lower.min()), int(index.upper.max()) + 1)
    if extra := [value for value in given if value not in values and value not in inside]:
        raise ValueError(
            f"pseudo_priors has entries for {extra}, which '{index.label}' cannot take."
        )
    given = {value: {} if entry is None else entry for value, entry in given.items()}
    return {
        value: (
            {graph.resolve(key, "pseudo_priors").name: dist for key, dist in given[value].items()}
            if isinstance(given[value], Mapping)
            else {None: given[value]}
        )
        for value in values
    }


def _wrong_shape(label: str, found: tuple, shape: tuple) -> ValueError:
    return ValueError(
        f"{label} has shape {found}, but the variable has shape {shape}. Make them match."
    )


class _PyMCDistribution:
    def __init__(self, dist: Variable, target: Target, name: str, shape: tuple, label: str):
        graph = target.graph
        if dist in graph.model.basic_RVs or dist.owner is None:
            raise TypeError(f"{label} is a model variable. Use pm.Normal.dist(...) or the like.")
        (dist,) = graph.in_values([dist])
        parents = graph.names_in([dist])
        if own := parents & set(target.space.names):
            raise ValueError(
                f"{label} depends on {sorted(own)}, which this step moves. "
                "It may depend only on the index and on variables that other steps sample."
            )
        target.watch(parents)
        self._draw = PointFunction(graph, graph.flatten([dist]))
        found = self.draw(graph.initial_values(), np.random.default_rng(0), 1).shape[1:]
        if found != shape:
            support_ndim = getattr(dist.owner.op, "ndim_supp", 0)
            if len(found) != support_ndim or shape[len(shape) - support_ndim :] != found:
                raise _wrong_shape(label, found, shape)
            dist = change_dist_size(dist, shape[: len(shape) - support_ndim])
            self._draw = PointFunction(graph, graph.flatten([dist]))
        value = pt.tensor(dtype=dist.dtype, shape=shape)
        terms = simplify(graph.flatten([pm.logp(dist, value, warn_rvs=False)]))
        self._log_density = PointFunction(graph, terms, [value])

    def draw(self, values: Values, rng: Generator, n: int) -> Array:
        return self._draw(values, generator_rows(rng, n))[0]

    def log_density(self, values: Values, natural: Array) -> Array:
        return self._log_density(values, natural)[0]


class _SciPyDistribution:
    def __init__(self, dist: Any, shape: tuple, label: str):
        self._dist, self._shape, self._univariate = dist, shape, hasattr(dist, "dist")
        if self._univariate:
            found = np.shape(dist.rvs(random_state=0))
        else:
            found = np.reshape(dist.rvs(size=2, random_state=0), (2, -1)).shape[1:]
        if found != shape and not (self._univariate and found == ()):
            raise _wrong_shape(label, found, shape)

    def draw(self, values: Values, rng: Generator, n: int) -> Array:
        size = (n, *self._shape) if self._univariate else n
        return np.reshape(self._dist.rvs(size=size, random_state=rng), (n, *self._shape))

    def log_density(self, values: Values, natural: Array) -> Array:
        if type(self._dist).__name__ == "dirichlet_frozen":
            # SciPy's Dirichlet alone wants points in columns, and raises off the open simplex.
            inside = (natural > 0).all(1)
            safe = np.where(inside[:, None], natural, 1 / natural.shape[1])
            return np.where(inside, self._dist.logpdf(safe.T), -np.inf)
        return np.atleast_1d(self._dist.logpdf(natural))


class UserPseudoPrior(PseudoPrior):
    """The user's distributions for one index value, carried over to unconstrained space."""

    def __init__(self, target: Target, m: Array, distributions: Mapping[str, Any], where: str):
        space = target.space
        self.target, self.space, self.m, self.where = target, space, m[None], where
        self.free = space.mask_of(distributions)
        self._parts = {
            p.name: self._adapt(distributions[p.name], p)
            for p in space.parameters
            if p.name in distributions
        }

    def _label(self, name: str) -> str:
        return f"The pseudo-prior of '{name}' for {self.where}"

    def _adapt(self, dist: Any, parameter: Parameter) -> _PyMCDistribution | _SciPyDistribution:
        name, target = parameter.name, self.target
        shape = target.to_natural(self.m, self.space.initial[None], [name])[name].shape[1:]
        if isinstance(dist, Variable):
            if not dist.dtype.startswith("float"):
                raise TypeError(f"{self._label(name)} is discrete. Use a continuous distribution.")
            return _PyMCDistribution(dist, target, name, shape, self._label(name))
        if hasattr(dist, "rvs") and hasattr(dist, "logpdf") and not callable(dist):
            return _SciPyDistribution(dist, shape, self._label(name))
        raise TypeError(
            f"{self._label(name)} is {dist!r}. Use a PyMC distribution such as "
            "pm.Normal.dist(0, 1), or a frozen SciPy one such as scipy.stats.norm(0, 1)."
        )

    def _natural_draws(self, rng: Generator, n: int) -> Values:
        values = self.target.values(self.m, self.space.initial[None])
        return {name: part.draw(values, rng, n) for name, part in self._parts.items()}

    @np.errstate(all="ignore")
    def log_terms(self, z: Array, natural: Values | None = None) -> Array:
        """Return the log density of rows of ``z``, laid out over the coordinates."""
        target, space = self.target, self.space
        values = self.target.values(self.m, z)
        natural = natural or target.to_natural(self.m, z, self._parts)
        terms = {
            name: part.log_density(values, natural[name]) for name, part in self._parts.items()
        }
        flat = space.spread_terms(terms) + target.log_jacobian(self.m, z, self._parts)
        return np.broadcast_to(flat, z.shape)

    def draw_terms(self, rng: Generator, n: int) -> tuple[Array, Array]:
        """Draw rows of ``z`` with their `log_terms`. One outside the support gets no weight."""
        natural = self._natural_draws(rng, n)
        z = self.target.from_natural(self.m, np.tile(self.space.initial, (n, 1)), natural)
        outside = ~np.isfinite(z)
        for p in self.space.parameters:
            if p.is_angle and p.name in natural:
                # Wrapped, it would be weighed by the density of only one of the turns that give it.
                outside[:, self.space.slices[p.name]] |= (
                    np.abs(natural[p.name]).reshape(n, -1) > np.pi
                )
        z = np.where(outside, self.space.initial, z)
        return z, np.where(outside, np.inf, self.log_terms(z, natural))

    def draw(self, rng: Generator, n: int) -> tuple[Array, Array]:
        z, terms = self.draw_terms(rng, n)
        with np.errstate(invalid="ignore"):
            return z[:, self.free], terms.sum(1)

    def log_density(self, x: Array) -> Array:
        z = np.tile(self.space.initial, (len(x), 1))
        z[:, self.free] = x
        return self.log_terms(z).sum(1)

    def check_support(self, posterior: Conditional) -> None:
        """Refuse a pseudo-prior that misses part of the support; warn of one that exceeds it."""
        target, space, rng = self.target, self.space, np.random.default_rng(0)
        n = int(np.clip(3e7 // posterior.cost, 20, _N_PROBES))
        natural = self._natural_draws(rng, n)
        z = target.from_natural(self.m, space.initial[None], natural)
        for name, back in target.to_natural(self.m, z, self._parts).items():
            returned = np.isclose(
                back, natural[name], rtol=1e-4, atol=1e-6 * np.abs(natural[name]).max()
            )
            if (spilled := 1 - returned.mean()) == 0:
                continue
            problem = f"{self._label(name)} puts {spilled:.1%} of its draws outside the support"
            remedy = "Use a distribution with the variable's own support."
            if spilled > 0.99:
                raise ValueError(f"{problem}. {remedy}")
            warn(f"{problem}; they are wasted. {remedy}", PseudoPriorWarning)
        probes = space.initial + rng.standard_normal((n, space.dim)) * rng.uniform(0, 3, (n, 1))
        target.draw_prior(self.m, probes[: n // 2], target.drawable, rng)
        moderate = (np.abs(probes - space.initial) < 8) | ~space.transformed
        probes = probes[
            moderate.all(1) & np.isfinite(posterior.log_density(probes[:, posterior.free]))
        ]
        if len(probes) and (missed := space.names_of((self.log_terms(probes) == -np.inf).any(0))):
            raise ValueError(
                f"{self._label(missed[0])} does not cover the variable's support, so the chain "
                "could never reach part of the posterior. Use a distribution with the variable's "
                "own support."
            )


def user_pseudo_prior(
    target: Target, m: Array, key: Any, entry: Mapping[Any, Any], needs_all: bool
) -> tuple[Conditional, UserPseudoPrior]:
    """Check one value's entry of ``pseudo_priors`` against the model, and adapt it."""
    space, where = target.space, f"{target.index.label} = {key}"
    if None in entry:
        names = space.names if len(space.names) == 1 else space.names_of(target.used(m))
        if len(names) != 1:
            raise ValueError(
                f"The pseudo-prior for {where} is one distribution, but the step moves {names}. "
                "Give a dict from variable to distribution."
            )
        entry = {names[0]: entry[None]}
    pseudo_prior = UserPseudoPrior(target, m, entry, where)
    if missing := space.names_of((target.used(m, entry) | needs_all) & ~pseudo_prior.free):
        raise ValueError(
            f"pseudo_priors for {where} is missing {missing}. Under each value, give a "
            "distribution close to the posterior for every variable that this value uses."
        )
    posterior = Conditional(target, m, pseudo_prior.free, ~pseudo_prior.free, space.initial)
    pseudo_prior.check_support(posterior)
    return posterior, pseudo_prior
