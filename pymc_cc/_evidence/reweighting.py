"""The evidence under other priors: by reweighting where that is sound, and else by a new fit."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy.special import softmax

from pymc_cc._display import FitProgress
from pymc_cc._evidence.estimator import EvidenceEstimator
from pymc_cc._evidence.integral import Estimate, Goal
from pymc_cc._fitting import Fit, candidates
from pymc_cc._graph import generator_rows
from pymc_cc._model import (
    Conditional,
    Marginal,
    ModelGraph,
    PointFunction,
    default_transform,
    is_plain,
    read_model,
    rebuilt,
    with_shape,
)
from pymc_cc._numerics import Array, Generator, WeightQuality, log_sum_exp

_MAX_DRAWS, _MEMORY = 50_000, 2e7  # numbers
_MOST_ERROR_GROWTH = 2.5  # beyond this a few draws carry the estimate, and a refit is safer
_N_PROBES, _N_SUPPORT_DRAWS = 64, 500  # a probe costs a weight; a check of the support far less
_GAP = math.log(100)  # a weight this far above the mean shows mass that the draws seldom reach


class Revised(NamedTuple):
    """A log evidence under other priors."""

    estimate: Estimate
    was_refitted: bool
    problems: list[str]


class _NewPrior:
    """A distribution for one variable, as functions of the model's values."""

    def __init__(self, estimator: EvidenceEstimator, name: str, dist: Variable):
        graph = estimator.graph
        natural, dist = graph.in_values([graph.parameters[name].rv, dist])
        self.parents = graph.names_in([dist])
        term = pm.logp(dist, natural, warn_rvs=False)
        self.log_density = PointFunction(graph, graph.flatten([term]))
        self.draw = PointFunction(graph, graph.flatten([dist]))


class _Sample:
    """Weighted draws under one value of the discrete variables."""

    def __init__(self, posterior: Conditional, fit: Fit, n_draws: int, rng: Generator):
        self.posterior, self.fit, self.target = posterior, fit, posterior.target
        self.x, self.log_weights, *_ = candidates(fit, posterior, rng, n_draws)
        self._old_terms: dict[str, Array] = {}

    def _used(self, name: str) -> Array:
        """Mark the elements that matter. None does if the variable was dropped as unread."""
        place = self.posterior.space.slices.get(name)
        return np.zeros(1, bool) if place is None else self.posterior.free[place]

    def _is_at_hand(self, name: str) -> bool:
        target = self.target
        if name in target.index.names:
            return not isinstance(self.posterior, Marginal)
        return name in target.fixed or bool(self._used(name).all())

    def can_reweigh(self, name: str, prior: _NewPrior) -> bool:
        """The new prior's parents must have been drawn, and it must split as the usage does."""
        used, graph = self._used(name), self.target.graph
        if not used.any():
            return True
        old_parents = graph.reads[name].intersection(self.target.index.names)
        is_elementwise = graph.terms[name].ndim == len(graph.parameters[name].shape)
        splits = bool(used.all()) or is_elementwise
        return splits and all(map(self._is_at_hand, prior.parents | old_parents))

    def _old_term(self, name: str, x: Array) -> Array:
        graph = self.target.graph
        values = self.target.values(self.posterior.m, self.posterior.embed(x))
        (term,) = PointFunction(graph, [graph.terms[name]])(values)
        return self._total(name, term) - self._total(
            name, graph.scales[name].log_jacobian(values)[0]
        )

    def _total(self, name: str, term: Array) -> Array:
        term, used = term.reshape(len(term), -1), self._used(name)
        return (term[:, used] if term.shape[1] == len(used) else term).sum(1)

    def log_ratio(self, priors: Mapping[str, _NewPrior], x: Array | None = None) -> Array:
        """Return the log of the new priors over the old, at the draws or at other points."""
        rows = self.x if x is None else x
        values = self.target.values(self.posterior.m, self.posterior.embed(rows))
        total = np.zeros(len(rows))
        for name, prior in priors.items():
            if not self._used(name).any():
                continue
            if name not in self._old_terms:
                self._old_terms[name] = self._old_term(name, self.x)
            old = self._old_terms[name] if x is None else self._old_term(name, x)
            total += self._total(name, prior.log_density(values)[0]) - old
        return total

    def highest_probe(self, priors: Mapping[str, _NewPrior], rng: Generator) -> float:
        """Put draws from the new priors into posterior draws, and return the largest log weight.

        It is infinite if a new prior reaches beyond the support of the old.
        """
        posterior = self.posterior
        priors = {name: prior for name, prior in priors.items() if self._used(name).any()}
        n = int(np.clip(_MEMORY / 100 / max(posterior.dim, 1), _N_PROBES, _N_SUPPORT_DRAWS))
        z = posterior.embed(self.x[rng.choice(len(self.x), n, p=softmax(self.log_weights))])
        values = self.target.values(posterior.m, z)
        natural = {name: x.draw(values, generator_rows(rng, n))[0] for name, x in priors.items()}
        x = self.target.from_natural(posterior.m, z, natural)[:, posterior.free]
        inside = np.isfinite(x).all() and all(
            np.isfinite(self._old_term(name, x)).all() for name in priors
        )
        if not inside:
            return math.inf
        x = x[: int(np.clip(len(self.x) // 60, 8, _N_PROBES))]
        log_weights = self.fit.log_weights(posterior, x, rng) + self.log_ratio(priors, x)
        return float(np.nan_to_num(log_weights, nan=-np.inf).max())


class Reweighter:
    """Draws once from a model's fit, and serves any number of other priors from those draws."""

    def __init__(self, estimator: EvidenceEstimator, goal: Goal, rng: Generator):
        self.estimator, self.goal, self.rng = estimator, goal, rng
        self._samples: list[_Sample] = []

    def _draw(self) -> list[_Sample]:
        integral = self.estimator.integral
        width = sum(posterior.dim + 1 for posterior in integral.posteriors)
        n_draws = int(min(len(integral.log_weights), _MAX_DRAWS, max(_MEMORY / width, 300)))
        pairs = zip(integral.posteriors, integral.fits)
        possible = [(x, fit) for x, fit in pairs if fit.quality.log_mean > -math.inf]
        return [_Sample(posterior, fit, n_draws, self.rng) for posterior, fit in possible]

    def _keeps_the_mass(self, name: str, dist: Variable) -> bool:
        """Tell whether old and new both have mass one, and the old coordinates suit the new."""
        graph = self.estimator.graph
        old = graph.parameters[name].transform
        return (
            name in graph.drawable
            and is_plain(dist, graph.model.basic_RVs)
            and all(name not in part.terms for part in self.estimator.prior_parts)
            and (old is None or type(default_transform(dist)) is type(old))
        )

    def _stay_valid(self, dists: Mapping[str, Variable], priors: Mapping[str, _NewPrior]) -> bool:
        """Tell whether no prior, new or old, can now be made invalid by its parents."""
        graph = self.estimator.graph
        has_children = any(graph.parents(name) & dists.keys() for name in graph.parameters)
        if not has_children and not any(prior.parents for prior in priors.values()):
            return True
        return _read_with(graph, dists).normalised >= graph.normalised

    @np.errstate(invalid="ignore")
    def _reweighted(self, dists: Mapping[str, Variable]) -> Estimate | None:
        if not all(self._keeps_the_mass(name, dist) for name, dist in dists.items()):
            return None
        priors = {name: _NewPrior(self.estimator, name, dist) for name, dist in dists.items()}
        named = set(priors).union(*(prior.parents for prior in priors.values()))
        if not named <= self.estimator.integral.posteriors[0].target.graph.parameters.keys():
            return None  # some were fitted as rows of one variable
        samples = self._samples = self._samples or self._draw()
        if not all(x.can_reweigh(name, prior) for x in samples for name, prior in priors.items()):
            return None
        old = WeightQuality.of(log_sum_exp(np.array([x.log_weights for x in samples]), 0))
        parts = [np.fmax(x.log_weights + x.log_ratio(priors), -np.inf) for x in samples]
        new = WeightQuality.of(log_sum_exp(np.array(parts), 0))
        allowed = max(_MOST_ERROR_GROWTH * old.log_mcse, self.goal.aim)
        if not (new.reliable(4) and new.log_mcse <= allowed):
            return None
        if max(x.highest_probe(priors, self.rng) for x in samples) > new.log_mean + _GAP:
            return None
        if not self._stay_valid(dists, priors):
            return None
        mass = self.estimator.prior_mass
        return Estimate(new.log_mean - mass.log, math.hypot(new.log_mcse, mass.mcse))

    def reweighted(self, dists: Mapping[str, Variable]) -> Revised | None:
        """Return the evidence with these priors, by name, unless that needs a new fit."""
        estimator, dists = self.estimator, _own_priors(self.estimator.graph, dists)
        estimate = self._reweighted(dists) if dists else estimator.estimate
        return None if estimate is None else Revised(estimate, False, estimator.problems(self.goal))

    def revised(self, dists: Mapping[str, Variable], progress: FitProgress) -> Revised:
        """Return the evidence with these priors, by whichever way is sound."""
        found = self.reweighted(dists)
        return found or refitted(self.estimator, dists, self.goal, self.rng, progress)


def _own_priors(graph: ModelGraph, dists: Mapping[str, Variable]) -> dict[str, Variable]:
    """Shape the priors of this model's variables, and ignore those of other models."""
    return {
        name: with_shape(dist, graph.natural_shape(name))
        for name, dist in dists.items()
        if name in graph.parameters
    }


def _read_with(graph: ModelGraph, dists: Mapping[str, Variable]) -> ModelGraph:
    priors = {graph.parameters[name].rv: dist for name, dist in dists.items()}
    return read_model(rebuilt(graph.model, graph.data, priors))


def refitted(
    old: EvidenceEstimator,
    dists: Mapping[str, Variable],
    goal: Goal,
    rng: Generator,
    progress: FitProgress,
) -> Revised:
    """Return the evidence of the model that has these priors, by name, from a fit of its own."""
    graph = _read_with(old.graph, _own_priors(old.graph, dists))
    new = EvidenceEstimator(graph, old.label, old.readings, fixed=old.fixed)
    new.fit(goal, rng, progress)
    new.measure(goal, rng, progress)
    return Revised(new.estimate, True, new.problems(goal))
