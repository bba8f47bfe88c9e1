"""Adaptive importance sampling of the hyperparameters, with everything else integrated out.

Each hyperparameter is written as a function of a standard normal score, through its prior's
quantiles. What the data say little about is then nearly standard normal, and a scale near zero is
an ordinary tail. A Student t with a monotone map for each margin starts at the mode of the scores,
and is refitted to its own weighted draws. In a share of the draws one hyperparameter comes from its
prior, which reaches what the fit has not seen.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_cc._fitting.attempts import GOOD, PASSABLE, Attempts, Trial, centred_vectors
from pymc_cc._fitting.chart import CHART_TERM
from pymc_cc._fitting.derivatives import hessian_cost
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.groups.approximation import Groups
from pymc_cc._fitting.laplace import Modes, maximise
from pymc_cc._fitting.mixtures import mixture_of, posterior_draws
from pymc_cc._fitting.mode_search import NEGLIGIBLE, distances, mirrored
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.pilot import MAX_PILOT_DIM
from pymc_cc._model import Conditional
from pymc_cc._numerics import (
    SECOND,
    Array,
    Budget,
    Margins,
    StudentMixture,
    fit_copula,
    rounds,
    truncated_weights,
)

_WIDEST = 1.3  # deviation of a score; the data seldom make it wider than its prior
_N_FURTHER_STARTS, _SEARCH_WORK = 3, SECOND / 2
_FEW = 12  # hyperparameters
_MAX_ROUNDS = 10
_DRAWS_PER_COORDINATE, _EFFECTIVE_PER_COORDINATE = 30, 20  # in a round; to refit on
_PRIOR_SHARE, _MOST_PRIOR_SHARE = 0.03, 0.1  # of the draws: for each hyperparameter, and for all
_MOST_FROM_PRIORS = 30  # hyperparameters; each adds a component
_LONG_TAIL = 3.0  # times the fit's deviation, where there is no prior to draw from
_MOST_SPLIT = 8  # hyperparameters; with more, no round has the draws for several components
_EFFECTIVE_DRAWS = 800  # that a Bayes factor needs for the usual error


def _prior_margins(posterior: Conditional, is_hyper: Array) -> Margins:
    """Tabulate the priors along each coordinate, but for flat ones and those with parents."""
    graph, terms = posterior.target.graph, posterior.target.terms
    names = posterior.names_at(columns := np.flatnonzero(is_hyper))
    names = [x for x in names if x in terms and x not in graph.improper and not graph.parents(x)]
    kept = {name: terms[name] for name in (*names, CHART_TERM) if name in terms}
    priors = posterior.with_terms(kept, posterior.free, posterior.base)
    start, margins = posterior.base[posterior.free], Margins.identity(len(columns))

    def along(column: int, values: Array) -> Array:
        x = np.tile(start, (len(values), 1))
        x[:, column] = values
        return priors.log_density(x)

    for i in np.flatnonzero(posterior.space.mask_of(names)[posterior.free][is_hyper]).tolist():
        margins = margins.with_density(i, partial(along, columns[i]), start[columns[i]])
    return margins


class HyperPosterior(Conditional, ABC):
    """The density of the hyperparameters' scores, with the other coordinates integrated out.

    It is costly and a little rough, so differences are taken over half a standard deviation. Each
    call starts from what the last one found, so optimise from one start at a time.
    """

    stride = 0.5
    is_hopeless = False
    """Whether the last `completion` has weights too noisy to refit on."""

    def __init__(self, posterior: Conditional, is_hyper: Array, cost: float):
        free = posterior.free.copy()
        free[posterior.free] = self.is_hyper = is_hyper
        super().__init__(posterior.target, posterior.m, free, posterior.drawn, posterior.base)
        self.cost, self.is_black_box = int(cost), posterior.is_black_box
        self.margins = _prior_margins(posterior, is_hyper)
        self.widest = np.where(self.space.transformed[free], _WIDEST, np.inf)

    @abstractmethod
    def log_marginal(self, hyper: Array) -> Array:
        """Approximate the log density at rows of the hyperparameters themselves."""

    @abstractmethod
    def start_at(self, hyper: Array) -> None:
        """Find the other coordinates under one vector of hyperparameters, from however far."""

    @abstractmethod
    def completion(self, core: StudentMixture) -> Nested | Groups:
        """Return a pseudo-prior for the other coordinates that suits draws from a mixture."""

    def unchecked_log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        hyper, slopes = self.margins.apply(x)
        return self.log_marginal(hyper) + np.log(slopes).sum(1)

    def is_differentiable(self, names: tuple[str, ...] | None = None) -> bool:
        return False

    def scores(self, hyper: Array) -> Array:
        """Return the scores of rows of hyperparameters."""
        return self.margins.invert(hyper)[0]

    def optimise(self, start: Array) -> Modes:
        """Find the mode of the scores, from one vector of hyperparameters."""
        self.start_at(start)
        # One Hessian must do where it is dear: the rounds will mend what is left.
        is_dear = self.dim > _FEW and not self.has_gradient and hessian_cost(self) > SECOND / 4
        return maximise(self, self.scores(start[None]), 6 if is_dear else 30)


def _further_starts(attempts: Attempts, density: HyperPosterior, mode: Modes) -> list[Array]:
    """List the user's draws, the mode's mirror images that are as high, and draws of the prior."""
    (top,), _ = density.margins.apply(mode.location)
    starts = list(attempts.starts[1:, density.is_hyper])
    is_signed = ~density.space.transformed[density.free]
    if is_signed.any() and not attempts.search.symmetry.relabellings:
        images = np.unique(np.where(is_signed, [*mirrored(density, top)], top), axis=0)
        starts += list(images[density.log_density(density.scores(images)) > mode.logp[0] - 1])
    noise = attempts.rng.standard_normal((_N_FURTHER_STARTS, density.dim))
    return starts + list(density.margins.apply(noise + top * ~density.margins.is_mapped)[0])


@np.errstate(all="ignore")
def _all_modes(attempts: Attempts, density: HyperPosterior, first: Modes) -> Modes:
    """Add the modes that further starts lead to, while that is cheap. The heaviest comes first."""
    modes = first
    with Budget(_SEARCH_WORK if density.dim else 0):
        for start in _further_starts(attempts, density, first):
            if distances(modes, density.scores(start[None]))[0] > 4:
                end = density.optimise(start)
                is_higher = end.logp[0] > modes.logp.max() + 1
                if (end.converged[0] or is_higher) and distances(modes, end.location)[0] > 4:
                    modes += end
    modes = modes[np.argsort(-modes.log_mass)]
    return modes[modes.log_mass >= modes.log_mass[0] - NEGLIGIBLE]


def draws_to_start_from(attempts: Attempts, is_hyper: Array) -> Array | None:
    """Return posterior draws if the hyperparameters make a funnel, where no mode can be found."""
    posterior = attempts.posterior
    can_draw = posterior.dim <= MAX_PILOT_DIM and attempts.thorough and not posterior.is_black_box
    return (
        posterior_draws(attempts)
        if can_draw and centred_vectors(posterior)[is_hyper].any()
        else None
    )


def first_mode(attempts: Attempts, density: HyperPosterior) -> Modes:
    """Optimise from near the first start. Zero itself is often a saddle, as for loadings."""
    start = attempts.starts[0, density.is_hyper]
    return density.optimise(start + attempts.rng.uniform(-0.1, 0.1, density.dim))


def around_modes(attempts: Attempts, density: HyperPosterior, first: Modes) -> StudentMixture:
    """Return a first mixture, from Laplace's approximation at each mode that is found."""
    modes = _all_modes(attempts, density, first)
    attempts.findings.n_modes = len(modes)
    return replace(mixture_of(modes), margins=density.margins)


def through_draws(density: HyperPosterior, draws: Array) -> StudentMixture:
    """Return a first mixture, from posterior draws."""
    if not density.dim:
        return StudentMixture.single(np.zeros(0), np.eye(0), 10.0)
    scores = density.scores(draws[:, density.is_hyper])
    core = fit_copula(scores, np.full(len(scores), 1 / len(scores)))
    return replace(core, margins=density.margins)


def with_priors(core: StudentMixture) -> StudentMixture:
    """Add the usual wide component, and one for each hyperparameter that spans its prior."""
    if core.margins is None or not 0 < core.dim <= _MOST_FROM_PRIORS:
        return core.with_defensive_share() if core.dim else core
    main = core.component(int(core.weight.argmax()))
    covariance = main.factor[0] @ main.factor[0].T
    ends = np.repeat([[-1.0], [1.0]], core.dim, 1)
    low, high = ends if core.warp is None else core.warp.invert(ends)[0]
    is_mapped, own = core.margins.is_mapped, np.sqrt(np.diag(covariance))
    centres = np.where(is_mapped, (low + high) / 2, main.location[0])
    deviations = np.where(is_mapped, np.maximum((high - low) / 2, own), _LONG_TAIL * own)
    share = min(_PRIOR_SHARE * core.dim, _MOST_PRIOR_SHARE)
    mixture = core * (1 - share)
    for i, is_own in enumerate(np.eye(core.dim, dtype=bool)):
        spread = covariance * np.outer(~is_own, ~is_own) + np.diag(is_own * deviations[i] ** 2)
        location = np.where(is_own, centres, main.location[0])
        part = StudentMixture.single(location, np.linalg.cholesky(spread), main.df[0])
        mixture += part * (share / core.dim)
    return mixture.with_defensive_share(of=core)


def _pooled(trials: list[Trial]) -> tuple[Array, Array]:
    """Weigh all rounds' draws as if they came from the mixture of all (Cornuet and others 2012)."""
    hyper = np.concatenate([trial.hyper for trial in trials])
    logp = [trial.log_weights + trial.fit.mixture.log_density(trial.hyper) for trial in trials]
    proposals = [np.log(len(trial.x)) + trial.fit.mixture.log_density(hyper) for trial in trials]
    log_weights = np.concatenate(logp) - np.logaddexp.reduce(proposals)
    is_possible = np.isfinite(log_weights)
    enough = min(len(trials[-1].x) / 5, _EFFECTIVE_PER_COORDINATE * (2 + hyper.shape[1]))
    return hyper[is_possible], truncated_weights(log_weights[is_possible], enough)


def _refitted(
    density: HyperPosterior, core: StudentMixture, trials: list[Trial], n_splits: int
) -> StudentMixture:
    hyper, weights = _pooled(trials)
    scores = density.scores(hyper)
    if core.warp is None and len(core.weight) > 1:
        core = core.refit(scores, weights, 4)
    else:
        core = fit_copula(scores, weights, core)
        assert core.warp is not None
        warp, (y, _) = core.warp, core.warp.invert(scores)
        for _ in range(n_splits):
            core = core.split(y, weights).refit(y, weights, 6)
        core = replace(core, warp=warp)
    return replace(core, margins=density.margins)


def _is_finished(attempts: Attempts, trials: list[Trial], is_costly: bool) -> bool:
    share, earlier = trials[-1].share, [trial.share for trial in trials[:-1]]
    if not (share and trials[-1].fit.mixture.dim):
        return True
    if attempts.purpose.is_for_integral and is_costly:
        # Another round would cost more draws than it could save.
        is_near = _EFFECTIVE_DRAWS * (1 / share - 1) < 2.5 * len(trials[-1].x)
        if is_near and (earlier or share > GOOD):
            return True
    has_stalled = len(earlier) >= 3 and max(earlier[-1], share) < 1.1 * max(earlier[:-1])
    return (share > GOOD and bool(earlier)) or (has_stalled and share > 0.8 * max(earlier))


@np.errstate(all="ignore")
def adapt(
    attempts: Attempts, density: HyperPosterior, core: StudentMixture, doubt: str | None = None
) -> None:
    """Refit for a few rounds. Each round's fit replaces the last, so there is always one."""
    rival, trials, n_splits = attempts.best, list[Trial](), 0
    fewest = _DRAWS_PER_COORDINATE * (2 + core.dim)
    for _ in rounds(_MAX_ROUNDS):
        # The draws lie in the first fit's fundamental domain, so every refit must keep it.
        domain = trials[0].fit.domain if trials else None
        fit = Fit(with_priors(core), density.completion(core), doubt=doubt, domain=domain)
        n_draws = attempts.affordable_draws(fit, 10 * fewest)
        trials.append(trial := attempts.measure(fit, max(n_draws, fewest)))
        attempts.best = trial if rival is None or trial.beats(rival) else rival
        if density.is_hopeless or _is_finished(attempts, trials, n_draws < fewest):
            break
        if len(trials) in (2, 4) and 1 < core.dim <= _MOST_SPLIT and trial.share < GOOD:
            n_splits += 1
        core = _refitted(density, core, trials, n_splits)
    if attempts.best is not rival:
        # Scales are covered by their priors. Other hyperparameters can lie along a curved ridge.
        has_ridge = np.sum(~density.space.transformed[density.free]) > 1 and core.dim <= _FEW
        attempts.findings.may_be_curved = bool(has_ridge and trials[0].share < PASSABLE)
