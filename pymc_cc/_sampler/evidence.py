"""A whole model's marginal likelihood, by importance sampling from its fitted pseudo-priors."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_cc._fitting import Fit, fit_pseudo_prior
from pymc_cc._model import Conditional
from pymc_cc._moves import FittedValuesMove
from pymc_cc._numerics import Array, WeightQuality, log_sum_exp
from pymc_cc._sampler.plan import Plan

_FIRST_BATCH, _LARGEST_BATCH = 2000, 20_000
_N_STARTS = 200


class _Integral:
    """The total mass of some conditionals, one for each value of the model's discrete variables."""

    def __init__(self, posteriors: Sequence[Conditional], fits: Sequence[Fit]):
        self.posteriors, self.fits = posteriors, fits
        self.log_weights = np.zeros(0)

    def _batch(self, n: int, rng: np.random.Generator) -> Array:
        pairs = zip(self.posteriors, self.fits)
        parts = [posterior.log_weights(*fit.draw(rng, n)) for posterior, fit in pairs]
        return log_sum_exp(np.array(parts), 0)

    def extend(self, error: float, max_draws: int, rng: np.random.Generator) -> WeightQuality:
        """Draw until the log mass has this standard error, or the limit is reached."""
        wanted = min(_FIRST_BATCH, max_draws)
        while True:
            sizes = np.diff([*range(len(self.log_weights), wanted, _LARGEST_BATCH), wanted])
            self.log_weights = np.concatenate(
                [self.log_weights, *(self._batch(n, rng) for n in sizes)]
            )
            quality = WeightQuality.of(self.log_weights)
            if quality.log_mcse <= error or wanted >= max_draws:
                return quality
            wanted = int(min(max_draws, wanted * min(1.2 * (quality.log_mcse / error) ** 2, 20)))


def _prior_mass(plan: Plan, rng: np.random.Generator) -> _Integral | None:
    """Integrate the priors that PyMC may not have normalised, such as those cut by ``ordered``."""
    target, graph = plan.target, plan.graph
    space = target.space
    names = set(space.names_of(~target.drawable))
    if not names:
        return None
    for name in reversed(graph.parameters):
        if name in names or name in plan.target.index.names:
            names |= {name, *graph.parents(name)}
    target, free = (
        target.part(names),
        space.mask_of(names),
    )
    posteriors = [Conditional(target, m, free, ~free, space.initial) for m in plan.settings]
    fits = [fit_pseudo_prior(posterior, rng) for posterior in posteriors]
    if any(fit.flaw for fit in fits):
        raise ValueError(
            f"The prior of {space.names_of(~target.drawable)} cannot be normalised, so it may be "
            "improper. Use one of PyMC's proper distributions."
        )
    return _Integral(posteriors, fits)


def typical_start(plan: Plan, rng: np.random.Generator) -> dict[str, Array]:
    """Return ``initvals`` with a high density, since the model's own start may have none."""
    assert isinstance(plan.move, FittedValuesMove)
    posterior, fit = max(
        zip(plan.move.posteriors, plan.move.fits), key=lambda x: x[1].quality.log_mean
    )
    x = fit.draw(rng, _N_STARTS)[0]
    z = posterior.embed(x[[posterior.log_density(x).argmax()]])
    natural = plan.target.to_natural(posterior.m, z, plan.graph.parameters)
    return {name: value[0] for name, value in natural.items()}


def log_evidence(
    plan: Plan, error: float, max_draws: int, rng: np.random.Generator
) -> tuple[float, float, WeightQuality]:
    """Return the log evidence, its standard error and the quality of the weights behind it."""
    assert isinstance(plan.move, FittedValuesMove)
    prior = _prior_mass(plan, rng)
    error /= 1 if prior is None else math.sqrt(2)
    joint = _Integral(plan.move.posteriors, plan.move.fits).extend(error, max_draws, rng)
    if prior is None:
        return joint.log_mean, joint.log_mcse, joint
    mass = prior.extend(error, max_draws, rng)
    return joint.log_mean - mass.log_mean, math.hypot(joint.log_mcse, mass.log_mcse), joint
