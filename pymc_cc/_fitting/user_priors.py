"""The user's pseudo-priors: PyMC or SciPy distributions on the variables' own scales."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._fitting.distributions import PyMCDistribution, SciPyDistribution
from pymc_cc._fitting.pseudo_prior import PseudoPrior
from pymc_cc._model import Conditional, Parameter, Target, Values
from pymc_cc._numerics import Array, Generator

_N_PROBES = 1000  # shows a gap or a spill of a few in a thousand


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

    def _adapt(self, dist: Any, parameter: Parameter) -> PyMCDistribution | SciPyDistribution:
        name, target = parameter.name, self.target
        shape = target.to_natural(self.m, self.space.initial[None], [name])[name].shape[1:]
        if isinstance(dist, Variable):
            if not dist.dtype.startswith("float"):
                raise TypeError(f"{self._label(name)} is discrete. Use a continuous distribution.")
            return PyMCDistribution(dist, target, name, shape, self._label(name))
        if hasattr(dist, "rvs") and hasattr(dist, "logpdf") and not callable(dist):
            return SciPyDistribution(dist, shape, self._label(name))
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
