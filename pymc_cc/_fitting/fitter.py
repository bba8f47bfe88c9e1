"""Fit a pseudo-prior to one conditional posterior: start cheap, measure the weights, escalate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._fitting.annealed import anneal, gaussian_through, spread_given_hubs
from pymc_cc._fitting.chart import Chart, Charted
from pymc_cc._fitting.comb import comb
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.gaps import fill_gaps
from pymc_cc._fitting.mixtures import (
    EXCELLENT,
    FAIR,
    GOOD,
    PASSABLE,
    mixture_of,
    mixture_through,
    refine_mixture,
    run_pilot,
)
from pymc_cc._fitting.mode_search import draw_starts, extend_modes, find_modes
from pymc_cc._fitting.nested.refine import refine, with_long_tails
from pymc_cc._fitting.nested.start import start_nested
from pymc_cc._fitting.trial import Bench, Trial, better
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, StudentMixture

MAX_COST = 1e9
"""Work for one candidate, in operations on one element: about a second."""

_FEW = 12
_MANY = 30  # parameters; beyond this, the nested approximation is tried first
_MAX_MIXTURE_DIM = 200  # beyond this, the search for modes and a dense refit cost too much
_MAX_PILOT_DIM = 1000
_WILD = 1.4  # a spread of the log weights at which their mean has a heavy tail
_UNEVEN = 0.15  # an effective share below which annealing repays its cost
_SEVERAL_MODES = "its many parameters have several modes, and the fit covers only one"


def _has_hyperparameters(posterior: Conditional) -> bool:
    names = posterior.space.names_of(posterior.free)
    return any(posterior.target.graph.parents(name).intersection(names) for name in names)


@dataclass
class _Fitter:
    """The attempts on one posterior, and the best of them so far."""

    bench: Bench
    draws: Array | None
    """Posterior draws: the user's, by chain, or else those of a pilot run once there is one."""
    max_cost: float
    best: Trial | None = None
    nested: Trial | None = None
    n_modes: int = 1
    nearly_gaussian: bool = False
    doubt: str | None = None
    """What every fit must be suspected of."""

    @property
    def share(self) -> float:
        return 0.0 if self.best is None else self.best.share

    def _offer(self, trial: Trial | None) -> None:
        doubted = self.best is not None and self.best.fit.doubt is not None
        if doubted and trial is not None and trial.fit.flaw is None:
            self.best = trial
        else:
            self.best = better(self.best, trial)

    def starts(self) -> Array:
        """Return a draw from each of the user's chains, or else a point with some density."""
        posterior = self.bench.posterior
        if self.draws is not None:
            return self.draws[:, -1]
        starts = posterior.base[None, posterior.free]
        if np.isfinite(posterior.log_density(starts)[0]):
            return starts
        starts = draw_starts(posterior, self.bench.rng, 30)
        return starts[[posterior.log_density(starts).argmax()]]

    def try_nested(self) -> None:
        bench = self.bench
        start = start_nested(bench.posterior, self.starts(), bench.rng, bench.report, self.max_cost)
        refined = start and refine(start.hubs, start.nested, bench.rng, bench.report)
        if start is None or refined is None:
            return
        mixture = with_long_tails(refined.hubs)
        doubt = _SEVERAL_MODES if start.leaves_modes_out else None
        self.nested = bench.measure(Fit(mixture, refined.nested, doubt=doubt))
        self.n_modes = max(self.n_modes, start.n_modes)
        if doubt is None or self.best is None:
            self._offer(self.nested)

    def try_modes(self) -> Array | None:
        """Fit a mixture to the modes. Return a point with some density, if one was found."""
        bench, posterior = self.bench, self.bench.posterior
        modes, ends = find_modes(posterior, bench.rng, bench.thorough)
        if self.draws is not None:
            starts = bench.rng.choice(np.concatenate(self.draws), 16)
            modes = extend_modes(posterior, modes, starts)
        elif not np.isfinite(ends.height).any():
            return None
        if len(modes):
            combed = comb(bench, modes, ends[ends.converged]) if bench.thorough else None
            modes, background, self.doubt = combed or (modes, None, None)
            trial = refine_mixture(bench, mixture_of(modes, background))
            self.nearly_gaussian = trial.first_share >= PASSABLE
            if bench.thorough and trial.share < GOOD and background is None:
                # The heaviest draws point to what the fit has missed.
                more = extend_modes(posterior, modes, trial.x[np.argsort(-trial.log_weights)[:8]])
                if len(more) > len(modes):
                    modes = more
                    trial = better(trial, refine_mixture(bench, mixture_of(more))) or trial
            self._offer(trial)
        self.n_modes = len(modes)
        return ends.location[ends.height.argmax()]

    def _pooled_draws(self, possible: Array) -> Array:
        if self.draws is None:
            self.draws = run_pilot(self.bench, possible, self.best)[None]
        return np.concatenate(self.draws)

    def try_draws(self, possible: Array) -> None:
        self._offer(mixture_through(self.bench, self._pooled_draws(possible)))

    def try_annealing(self, possible: Array) -> None:
        """Anneal from the nested approximation or from the draws' moments, whichever is closer."""
        bench, posterior = self.bench, self.bench.posterior
        starts = [] if self.nested is None or self.nested.fit.doubt else [self.nested.fit]
        spreads = [spread_given_hubs(bench, fit) for fit in starts]
        if posterior.dim <= _MAX_PILOT_DIM and min(spreads, default=np.inf) > 3 * _WILD:
            starts.append(gaussian_through(self._pooled_draws(possible), posterior))
            spreads.append(spread_given_hubs(bench, starts[-1]))
        elif starts and spreads[0] < _WILD / 2 and posterior.dim <= _MAX_PILOT_DIM:
            # The trouble is among the hubs, which annealing leaves where they are.
            starts, spreads = [gaussian_through(self._pooled_draws(possible), posterior)], [0.0]
        if starts:
            trial = anneal(bench, starts[int(np.argmin(spreads))])
            # Wild weights flatter a fit, so annealing need not beat their measured share.
            if self.best is self.nested and trial.share >= _UNEVEN:
                self.best = trial
            else:
                self._offer(trial)

    def needs_annealing(self) -> bool:
        posterior = self.bench.posterior
        # Beside another step nothing is batched, and between many modes Hamiltonian moves fail.
        if posterior.target.context or self.n_modes > 2 or not posterior.is_differentiable():
            return False
        if self.best is not None and self.best is self.nested and not self.best.fit.doubt:
            return self.share < _UNEVEN or spread_given_hubs(self.bench, self.best.fit) > _WILD
        # In few dimensions candidates are cheap, and many of them do as well.
        return self.share < (_UNEVEN if posterior.dim > _FEW else _UNEVEN / 3)

    def escalate(self) -> None:
        posterior, thorough = self.bench.posterior, self.bench.thorough
        nested_first = posterior.dim > (_MANY if thorough else _MAX_PILOT_DIM)
        possible: Array | None = self.starts()[0]
        if nested_first:
            self.try_nested()
        settled = self.share >= FAIR and self.best is not None and not self.best.fit.doubt
        if not nested_first or (posterior.dim <= _MAX_MIXTURE_DIM and not settled):
            possible = self.try_modes()
        if possible is None or not thorough:
            return
        # Draws never reach the neck of a centred funnel, so there even good weights prove little.
        enough = EXCELLENT if _has_hyperparameters(posterior) else PASSABLE
        if not nested_first and self.n_modes <= 2 and posterior.dim > 1 and self.share < enough:
            self.try_nested()
        if self.share < FAIR and posterior.dim <= _MAX_MIXTURE_DIM:
            self.try_draws(possible)
        if self.needs_annealing():
            self.try_annealing(possible)


def _fit(bench: Bench, draws: Array | None, max_cost: float) -> Fit:
    posterior = bench.posterior
    wide = StudentMixture.single(posterior.base[posterior.free], np.eye(min(posterior.dim, 1)), 3.0)
    if not posterior.dim:
        fit, height = Fit(wide), float(posterior.log_density(np.zeros((1, 0)))[0])
        return replace(fit, quality=replace(fit.quality, log_mean=height))
    fitter = _Fitter(bench, draws, max_cost)
    fitter.escalate()
    best = fitter.best or refine_mixture(bench, replace(wide, factor=np.eye(posterior.dim)[None]))
    if bench.thorough and best.share and not fitter.nearly_gaussian:
        best = fill_gaps(bench, best)
    # The best of several trials flatters itself, so a doubtful one is measured afresh.
    fit = best.fit if best.share >= FAIR or best.fit.is_annealed else bench.measure(best.fit).fit
    return replace(fit, n_modes=fitter.n_modes, doubt=fitter.doubt or fit.doubt)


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
    if (chart := Chart.for_(posterior)) is None:
        return _fit(Bench(posterior, rng, thorough, report), draws, max_cost)
    bench = Bench(Charted(posterior, chart), rng, thorough, report)
    fit = _fit(bench, None if draws is None else chart.from_model(draws), max_cost)
    return replace(fit, chart=chart)
