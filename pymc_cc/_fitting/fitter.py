"""Fit a pseudo-prior to one conditional posterior: start cheap, measure the weights, escalate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._fitting.annealed import anneal, gaussian_through, spread_given_hubs
from pymc_cc._fitting.chart import Chart, Charted
from pymc_cc._fitting.fit import POOR_SHARE, Fit
from pymc_cc._fitting.gaps import fill_gaps
from pymc_cc._fitting.hierarchical import NestedTrial, fit_nested, unit_gaussian
from pymc_cc._fitting.mixtures import fit_to_modes, mixture_through, refine_mixture, run_pilot
from pymc_cc._fitting.mode_search import draw_starts
from pymc_cc._fitting.trial import EXCELLENT, FAIR, GOOD, PASSABLE, Bench, Trial, better
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, StudentMixture

MAX_COST = 1e9
"""Work for one candidate, in operations on one element: a second or two."""

_FEW, _MANY = 12, 30  # parameters; beyond many, the nested approximation is tried first
_MAX_MIXTURE_DIM = 200  # beyond this, the search for modes and a dense refit cost too much
_MAX_PILOT_DIM = 1000  # a pilot's dense metric costs the cube of this
_WILD = 2.0  # a variance of the log weights at which their mean has a heavy tail
_UNEVEN = 0.15  # an effective share below which annealing repays its cost
_SELDOM_REACHED = 5.0  # a log weight this far above the mean marks a place with few draws


def _has_hyperparameters(posterior: Conditional) -> bool:
    names = posterior.space.names_of(posterior.free)
    return any(posterior.target.graph.parents(name).intersection(names) for name in names)


@dataclass
class _Fitter:
    """The attempts on one posterior, and the best of them so far."""

    bench: Bench
    draws: Array | None
    """Posterior draws, by chain: the user's, or else those of a pilot run once there is one."""
    max_cost: float
    best: Trial | None = None
    nested: NestedTrial | None = None
    n_modes: int = 1
    may_be_curved: bool = True
    was_combed: bool = False
    doubt: str | None = None
    """What any fit must be suspected of."""

    def __post_init__(self) -> None:
        self.posterior = posterior = self.bench.posterior
        self.starts = posterior.base[None, posterior.free]
        """A draw from each of the user's chains, or else a point with some density."""
        if self.draws is not None:
            self.starts = self.draws[:, -1]
        elif not np.isfinite(posterior.log_density(self.starts)[0]):
            starts = draw_starts(posterior, self.bench.rng, 30)
            self.starts = starts[[posterior.log_density(starts).argmax()]]

    @property
    def share(self) -> float:
        return 0.0 if self.best is None else self.best.share

    def try_nested(self) -> None:
        if (found := fit_nested(self.bench, self.starts, self.max_cost)) is None:
            return
        self.nested, self.n_modes = found, max(self.n_modes, found.n_modes)
        if found.trial.fit.doubt is None:
            self.best = better(self.best, found.trial)
        if self.best is found.trial and self.posterior.dim > _MANY:
            self.may_be_curved = found.may_be_curved

    def try_modes(self) -> bool:
        """Fit a mixture to the modes. Return whether any point with some density was found."""
        found = fit_to_modes(self.bench, self.draws)
        # Only as a last resort: in a funnel the highest point lies far down the neck.
        if found.possible is not None and self.posterior.log_density(self.starts)[0] == -np.inf:
            self.starts = found.possible[None]
        self.best, self.n_modes = better(self.best, found.trial), found.n_modes
        self.was_combed, self.doubt = found.was_combed, found.doubt
        if found.trial is not None and found.trial.first_share >= PASSABLE:
            self.may_be_curved = False
        return found.possible is not None

    def _pooled_draws(self) -> Array:
        if self.draws is None:
            self.draws = run_pilot(self.bench, self.starts[0], self.best)[None]
        return np.concatenate(self.draws)

    def _best_nested(self) -> NestedTrial | None:
        """Return what is known of the best fit, if that is nested."""
        is_nested = self.best is not None and self.best.fit.nested is not None
        return self.nested if is_nested else None

    def _misses_posterior_draws(self, best: Trial) -> bool:
        """Check from the other side, where there are too many dimensions to patch gaps."""
        bench = self.bench
        if best.share >= GOOD or not _MANY < self.posterior.dim <= _MAX_MIXTURE_DIM:
            return False
        x = bench.rng.choice(self._pooled_draws(), bench.affordable_draws(best.fit, 500))
        excess = best.fit.log_weights(self.posterior, x, bench.rng) - best.fit.quality.log_mean
        return bool(np.mean(excess > _SELDOM_REACHED) > 0.02)

    def needs_annealing(self) -> bool:
        posterior, nested = self.posterior, self._best_nested()
        # Beside another step nothing is batched, and a comb's modes are too narrow to anneal into.
        if posterior.target.context or self.was_combed:
            return False
        if nested is not None and nested.variance > _WILD:
            needed = True
        elif posterior.dim <= _FEW or (nested is not None and nested.is_gaussian):
            # Such candidates are cheap, and many of them do as well.
            needed = self.share < POOR_SHARE
        else:
            needed = (
                self.best is None or self.share < _UNEVEN or self._misses_posterior_draws(self.best)
            )
        return needed and posterior.is_differentiable()

    def try_annealing(self) -> None:
        """Anneal from the nested approximation or from the draws' moments, whichever is closer."""
        bench, nested, starts = self.bench, self.nested, []
        # Annealing leaves the hubs where they are, so it helps only if the effects are at fault.
        if (
            nested
            and nested.hub_share > FAIR
            and not (nested.is_gaussian or nested.trial.fit.doubt)
        ):
            starts.append(self.best.fit if self.best and self._best_nested() else nested.trial.fit)
        is_close = bool(starts) and nested is not None and nested.variance < 10 * _WILD
        if self.posterior.dim <= _MAX_PILOT_DIM and not is_close:
            starts.append(gaussian_through(self._pooled_draws(), self.posterior))
        if starts:
            trial = anneal(
                bench, min(starts, key=lambda x: spread_given_hubs(bench, x)), self.draws
            )
            # Wild weights flatter a fit, so annealing need not beat their measured share.
            is_good = trial.share >= _UNEVEN and not trial.fit.doubt
            self.best = trial if is_good else better(self.best, trial)

    def escalate(self) -> None:
        bench, dim = self.bench, self.posterior.dim
        nested_first = dim > (_MANY if bench.thorough else _MAX_PILOT_DIM)
        if nested_first:
            self.try_nested()
        nested = self._best_nested()
        # Neither modes nor moments will beat an exact integral over most of the parameters.
        is_settled = self.share >= (POOR_SHARE if nested and nested.is_gaussian else FAIR)
        tries_mixtures = not nested_first or (dim <= _MAX_MIXTURE_DIM and not is_settled)
        if (tries_mixtures and not self.try_modes()) or not bench.thorough:
            return
        # Draws never reach the neck of a centred funnel, so there even good weights prove little.
        enough = EXCELLENT if _has_hyperparameters(self.posterior) else PASSABLE
        if not nested_first and self.n_modes <= 2 and dim > 1 and self.share < enough:
            self.try_nested()
        if tries_mixtures and self.share < FAIR:
            self.best = better(self.best, mixture_through(bench, self._pooled_draws()))
        if self.best is not None and self.share and self.may_be_curved:
            self.best = fill_gaps(bench, self.best)
        if self.needs_annealing():
            self.try_annealing()

    def _last_resort(self) -> Trial:
        """Return a unit distribution at the start, since nothing better was found."""
        if self.posterior.dim > _MAX_MIXTURE_DIM:
            return self.bench.measure(unit_gaussian(self.starts[0], self.posterior))
        unit = StudentMixture.single(self.starts[0], np.eye(self.posterior.dim), 3.0)
        return refine_mixture(self.bench, unit)

    def result(self) -> Fit:
        best = self.best or (self.nested.trial if self.nested else None)
        if best is None:
            best = self._last_resort()
        fit = best.fit
        if best.share < FAIR and not fit.is_annealed:
            # The best of several trials flatters itself, so a doubtful one is measured afresh.
            fit = self.bench.measure(fit).fit
        return replace(fit, n_modes=self.n_modes, doubt=self.doubt or fit.doubt)


def _fit(bench: Bench, draws: Array | None, max_cost: float) -> Fit:
    fitter = _Fitter(bench, draws, max_cost)
    fitter.escalate()
    return fitter.result()


def remeasure(fit: Fit, posterior: Conditional, rng: Generator) -> Fit:
    """Return the fit with the quality that it has for this posterior."""
    return Bench(posterior, rng, True, lambda: None).measure(fit).fit


def fit_pseudo_prior(
    posterior: Conditional,
    rng: Generator,
    thorough: bool = True,
    report: Callable[[], None] = lambda: None,
    draws: Array | None = None,
    max_cost: float = MAX_COST,
) -> Fit:
    """Fit a pseudo-prior. Unless ``thorough``, stop at a refined Laplace approximation.

    ``draws`` may hold posterior draws, by chain, to start from and to replace a pilot run.
    """
    if not posterior.dim:
        fit = Fit(StudentMixture.single(np.zeros(0), np.eye(0), 3.0))
        height = float(posterior.log_density(np.zeros((1, 0)))[0])
        return replace(fit, quality=replace(fit.quality, log_mean=height))
    if (chart := Chart.for_(posterior)) is None:
        return _fit(Bench(posterior, rng, thorough, report), draws, max_cost)
    bench = Bench(Charted(posterior, chart), rng, thorough, report)
    fit = _fit(bench, None if draws is None else chart.from_model(draws), max_cost)
    return replace(fit, chart=chart)
