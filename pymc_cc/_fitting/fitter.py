"""Fit a pseudo-prior to one conditional posterior: start cheap, measure the weights, escalate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.gaps import patched
from pymc_cc._fitting.laplace import Modes, maximise
from pymc_cc._fitting.mode_search import distinct, extend_modes, find_modes
from pymc_cc._fitting.nested import HubMarginal, Nested, choose_hubs, has_hyperparameters
from pymc_cc._fitting.pilot import affordable_chains, pilot_draws
from pymc_cc._model import Conditional
from pymc_cc._numerics import (
    Array,
    StudentMixture,
    WeightQuality,
    fit_student,
    lightest_df,
    truncated_weights,
)

_EXCELLENT, _GOOD, _PASSABLE, _FAIR = 0.9, 0.7, 0.5, 0.25  # effective shares of the draws
_WORK_PER_SAMPLE = 1.5e8
_MAX_HUBS = 30
_MAX_PATCHED_DIM = 30
_SCOUTING_WINDOWS = (15, 50)


@dataclass
class _Trial:
    """A fit with the draws that measured it."""

    fit: Fit
    x: Array
    log_weights: Array
    first_share: float = 0.0
    """The effective share before any refinement."""

    @property
    def share(self) -> float:
        return self.fit.quality.share

    def weights(self) -> Array:
        return truncated_weights(
            self.log_weights, min(len(self.x) / 5, 20 * self.fit.mixture.dim + 50)
        )

    def beats(self, other: "_Trial") -> bool:
        """Prefer even weights, but not at the price of mass that the other fit has found."""
        mine, theirs = self.fit.quality, other.fit.quality
        if not (mine.share and theirs.share):
            return mine.share > 0
        found = mine.log_mean - theirs.log_mean
        if abs(found) > 4 * np.hypot(mine.log_mcse, theirs.log_mcse):
            return found > 0
        return mine.share > theirs.share


def _mixture_of(modes: Modes) -> StudentMixture:
    df = np.full(len(modes), lightest_df(modes.location.shape[1]))
    weight = 0.9 * softmax(modes.log_mass) + 0.1 * softmax(modes.log_mass / 3)
    return StudentMixture(weight, modes.location, modes.factor, df)


@dataclass
class _Fitter:
    posterior: Conditional
    rng: np.random.Generator
    thorough: bool
    report: Callable[[], None]

    def affordable_draws(self, fit: Fit, wanted: int) -> int:
        cost = self.posterior.cost if fit.nested is None else fit.nested.cost
        return int(np.clip(_WORK_PER_SAMPLE / cost, 100, wanted))

    def measure(self, fit: Fit) -> _Trial:
        wanted = min(3000 + 100 * fit.mixture.location.size, 16_000) if self.thorough else 1000
        x, log_density = fit.draw(self.rng, self.affordable_draws(fit, wanted))
        log_weights = self.posterior.log_weights(x, log_density)
        self.report()
        return _Trial(replace(fit, quality=WeightQuality.of(log_weights)), x, log_weights)

    def refine(self, core: StudentMixture, nested: Nested | None = None) -> _Trial:
        """Refit to the fit's own weighted draws while that helps."""
        best = trial = self.measure(Fit(core.with_defensive_share(), nested))
        first_share = best.share
        for attempt in range(5 if self.thorough else 2):
            if best.share >= _EXCELLENT or not trial.share:
                break
            weights = trial.weights()
            x, weights = trial.x[weights > 0], weights[weights > 0]
            if nested is not None:
                nested = nested.recentred(x, weights) if attempt in (0, 2) else nested
                x = x[:, nested.hubs]
            if self.thorough and attempt in (1, 3) and core.factor.size <= 1000:
                core = core.split(x, weights)
            core = core.refit(x, weights, 4)
            trial = self.measure(Fit(core.with_defensive_share(), nested))
            gained = trial.share > 1.05 * best.share
            best = trial if trial.beats(best) else best
            if attempt >= 1 and not gained and not 0.02 < best.share < _GOOD:
                break
        return replace(best, first_share=first_share)

    def try_nested(self, modes: Modes) -> _Trial | None:
        """Climb the hubs' marginal density, which has a proper mode even in a funnel."""
        posterior, hubs = self.posterior, choose_hubs(self.posterior)
        if not 0 < hubs.sum() <= min(_MAX_HUBS, posterior.dim - 1):
            return None
        initial = posterior.base[posterior.free]
        nested = Nested.at(posterior, hubs, initial)
        if nested.cost > _WORK_PER_SAMPLE / 100:
            return None
        starts = np.vstack([initial, modes.location[:2]])[:, hubs]
        found = distinct(maximise(HubMarginal(nested), starts, 30))
        if not len(found):
            return None
        anchored = Nested.at(posterior, hubs, nested.join(found.location[0], nested.anchor))
        best = self.refine(_mixture_of(found), anchored)
        if best.share >= _FAIR:
            return best
        # Hubs can form a funnel of their own, as a Cholesky factor does: come at it from outside.
        scale = np.linalg.norm(found.factor[0], axis=1)
        odd = (scale < 0.02) | (scale > 1.5)
        odd &= posterior.space.transformed[posterior.free][hubs]
        centre, scale = (
            np.where(odd, initial[hubs] / 2, found.location[0]),
            np.where(odd, 0.7, scale),
        )
        return _better(
            best, self.refine(StudentMixture.single(centre, np.diag(scale), 5.0), nested)
        )

    def try_pilot(self, ends: Modes, best: _Trial | None) -> _Trial:
        """Run chains from near the initial point and, if there is a fit, from its draws."""
        posterior, rng = self.posterior, self.rng
        n = affordable_chains(posterior, 48)
        starts = posterior.base[posterior.free] + rng.uniform(-1, 1, (n, posterior.dim))
        scale = np.ones(posterior.dim)
        if best is not None and best.share:
            weights = best.weights()
            n_fitted = n if best.fit.flaw is None else n // 2
            starts[:n_fitted] = best.x[rng.choice(len(best.x), n_fitted, p=weights)]
            scale = starts.std(0) + 1e-12 if n_fitted == n else scale
        starts[~np.isfinite(posterior.log_density(starts))] = ends.location[ends.height.argmax()]
        draws = pilot_draws(posterior, starts, scale, rng, self.report)
        n_splits = 3 if posterior.dim <= 4 else 2 if posterior.dim <= 12 else 0
        return self.refine(fit_student(draws, np.full(len(draws), 1 / len(draws)), n_splits))

    def fill_gaps(self, best: _Trial) -> _Trial:
        """Send hot chains out from the fit's draws, and cover the places that only they reach."""
        posterior, rng = self.posterior, self.rng
        n, temperature = affordable_chains(posterior, 128), 1 + 2 / np.sqrt(posterior.dim)
        for _ in range(3):
            starts = best.x[rng.choice(len(best.x), n, p=best.weights())]
            scale = starts.std(0) + 1e-12
            # The heaviest draws lie at the edges of the gaps.
            heaviest = np.argsort(-best.log_weights)[: n // 2]
            starts[: len(heaviest)] = best.x[heaviest]
            points = pilot_draws(
                posterior, starts, scale, rng, self.report, temperature, _SCOUTING_WINDOWS
            )
            points = rng.permutation(np.unique(points, axis=0))
            fit = patched(best.fit, posterior, points[: self.affordable_draws(best.fit, 5000)])
            if fit is None or not (trial := self.measure(fit)).share:
                break
            best = trial
        return best


def _better(best: _Trial | None, other: _Trial | None) -> _Trial | None:
    return best if other is None or (best is not None and not other.beats(best)) else other


def remeasure(fit: Fit, posterior: Conditional, rng: np.random.Generator) -> Fit:
    """Return the fit with the quality that it has for this target."""
    return _Fitter(posterior, rng, True, lambda: None).measure(fit).fit


def fit_pseudo_prior(
    posterior: Conditional,
    rng: np.random.Generator,
    thorough: bool = True,
    report: Callable[[], None] = lambda: None,
) -> Fit:
    """Fit a pseudo-prior. Unless ``thorough``, stop at a refined Laplace approximation."""
    fitter = _Fitter(posterior, rng, thorough, report)
    wide = Fit(StudentMixture.single(posterior.base[posterior.free], np.eye(posterior.dim), 3.0))
    if not posterior.dim:
        height = float(posterior.log_density(np.zeros((1, 0)))[0])
        return replace(wide, quality=replace(wide.quality, log_mean=height))
    modes, ends = find_modes(posterior, rng, thorough)
    if not np.isfinite(ends.height).any():
        return fitter.measure(wide).fit
    best = fitter.refine(_mixture_of(modes)) if len(modes) else None
    nearly_gaussian = best is not None and best.first_share >= _PASSABLE
    if thorough and best is not None and best.share < _GOOD:
        # The heaviest draws point to what the fit has missed.
        more = extend_modes(posterior, modes, best.x[np.argsort(-best.log_weights)[:8]])
        if len(more) > len(modes):
            modes, best = more, _better(best, fitter.refine(_mixture_of(more)))
    # Draws never reach the neck of a centred funnel, so there even good weights prove little.
    enough = _EXCELLENT if has_hyperparameters(posterior) else _PASSABLE
    if thorough and len(modes) <= 2 and (best is None or best.share < enough):
        best = _better(best, fitter.try_nested(modes))
    if thorough and (best is None or best.share < _FAIR):
        best = _better(best, fitter.try_pilot(ends, best))
    best = best or fitter.refine(wide.mixture)
    may_be_curved = not nearly_gaussian and 1 < best.fit.mixture.dim <= _MAX_PATCHED_DIM
    if thorough and may_be_curved and best.share:
        best = fitter.fill_gaps(best)
    # The best of several trials flatters itself, so a doubtful one is measured afresh.
    fit = best.fit if best.share >= _FAIR else fitter.measure(best.fit).fit
    return replace(fit, n_modes=len(modes))
