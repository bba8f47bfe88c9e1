"""Fit a pseudo-prior to one posterior: go down the table of fitters, within a budget."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_cc._display import logger
from pymc_cc._fitting.attempts import FAIR, MAX_COST, Attempts, Purpose
from pymc_cc._fitting.chart import Chart
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.groups.approximation import Groups
from pymc_cc._fitting.mixtures import fit_to_modes, refine_mixture, search_further
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.choice import NORMAL_PRIORS, small_variables
from pymc_cc._fitting.nested.effects import Partition
from pymc_cc._fitting.policy import FEW, FITTERS, Situation
from pymc_cc._fitting.pseudo_prior import TooCostly
from pymc_cc._fitting.symmetry.rotation import Rotation, find_rotation
from pymc_cc._fitting.symmetry.search import rough_mode
from pymc_cc._model import NO_GROUP, Conditional, Marginal, Parameter, family, find_small_groups
from pymc_cc._numerics import SECOND, Array, Budget, Generator, StudentMixture

FIT_WORK, _MIXTURE_WORK = 35 * SECOND, 8 * SECOND
_FITTERS_SHARE = 0.7  # of the work that is left, so that the next fitter has some too
_FIRST_ESTIMATE = 2.0  # times the budget, for as long as there is no fit at all
_ALWAYS_ALLOWED = 2 * SECOND  # however many posteriors share a budget
_CALLS_PER_COORDINATE = 10_000  # of a black box, whose seconds cannot be known
_MAX_LAST_RESORT = 200  # coordinates of a dense mixture
_NOTHING = StudentMixture.single(np.zeros(0), np.eye(0), 3.0)


def _in_groups(attempts: Attempts) -> Array:
    """Return the coordinates that lie in small groups."""
    owner = attempts.owner
    return np.zeros(0, int) if owner is None else np.flatnonzero(owner != NO_GROUP)


def _has_skew_groups(attempts: Attempts, grouped: list[Parameter]) -> bool:
    """Tell whether the groups' own integrals should be tried before a Gaussian for them all."""
    posterior = attempts.posterior
    if any(family(p.rv) == "Mixture" for p in grouped):
        return True
    is_skew = posterior.space.transformed[posterior.free] | isinstance(posterior, Marginal)
    if is_skew[_in_groups(attempts)].sum() > FEW and not attempts.has_funnel_beside_groups:
        return True
    has_odd_priors = any(family(p.rv) not in NORMAL_PRIORS and not p.transform for p in grouped)
    return has_odd_priors and attempts.has_few_beside_groups


class Fitting:
    """The fit of one posterior. Call `run`; `result` is the best so far, even if interrupted.

    ``draws`` may hold posterior draws, by chain, to start from and to replace a pilot run.
    """

    def __init__(
        self, posterior: Conditional, rng: Generator, purpose: Purpose, draws: Array | None = None
    ):
        # Beside another step the posterior changes on every draw, and only plain fits follow it.
        self._reads_structure = (
            purpose.thorough and not posterior.target.context and posterior.dim > 0
        )
        self.charts: list[Rotation | Chart] = []
        if self._reads_structure and (rotation := find_rotation(posterior, rng)):
            posterior, draws = self._charted(rotation, posterior, draws)
        if chart := Chart.for_(posterior):
            posterior, draws = self._charted(chart, posterior, draws)
        self.attempts = Attempts(posterior, rng, purpose, draws, self._reads_structure)
        self._too_costly: TooCostly | None = None

    def _charted(
        self, chart: Rotation | Chart, posterior: Conditional, draws: Array | None
    ) -> tuple[Conditional, Array | None]:
        self.charts.append(chart)
        charted = None if draws is None else np.array([chart.from_model(x) for x in draws])
        return chart.applied_to(posterior), charted

    def _read_structure(self, attempts: Attempts) -> None:
        posterior, rng = attempts.posterior, attempts.rng
        if posterior.is_black_box and posterior.dim <= FEW:
            return
        attempts.owner = find_small_groups(posterior)
        is_worth_a_search = posterior.dim > FEW and not posterior.is_black_box
        if is_worth_a_search and attempts.search.symmetries.is_hopeful:
            start = attempts.starts[0] + rng.uniform(-0.5, 0.5, posterior.dim)
            attempts.search.learn_symmetry(rough_mode(posterior, start))

    def situation(self) -> Situation:
        """Sum up what is known."""
        attempts = self.attempts
        posterior, findings, search = attempts.posterior, attempts.findings, attempts.search
        names, kind = posterior.space.names_of(posterior.free), ""
        if attempts.best is not None and attempts.best.share:
            nested = attempts.best.fit.nested
            kind = "groups" if isinstance(nested, Groups) else "nested" if nested else "mixture"
        graph = posterior.target.graph
        grouped = [graph.parameters[name] for name in posterior.names_at(_in_groups(attempts))]
        return Situation(
            dim=posterior.dim,
            share=attempts.share,
            family=kind,
            has_run_chains=attempts.findings.has_run_chains,
            is_ample=attempts.is_ample,
            is_for_integral=attempts.purpose.is_for_integral,
            thorough=attempts.thorough,
            is_too_costly=self._too_costly is not None,
            has_density=bool(kind or not len(search.ends) or search.ends.logp.max() > -np.inf),
            has_gradient=not posterior.is_black_box,
            has_hyperparameters=any(graph.parents(x) & {*names} for x in names),
            n_bounded=int(posterior.space.transformed[posterior.free].sum()),
            has_few_hyperparameters=small_variables(posterior).sum()
            <= max(FEW / 2, posterior.dim / 5),
            has_labels=search.symmetry.has_labels,
            has_groups=bool(grouped),
            has_centred_groups=any(graph.parents(p.name) & {*names} for p in grouped),
            has_skew_groups=_has_skew_groups(attempts, grouped),
            has_optimised=len(search.ends) > 0,
            is_rugged=len(search.ends) > 0 and search.is_rugged,
            used_a_grid=findings.used_a_grid,
            may_be_curved=findings.may_be_curved,
            n_modes=findings.n_modes,
        )

    def _follow_symmetry(self, attempts: Attempts) -> None:
        """The best fit may show a symmetry that no optimiser found."""
        if (best := attempts.best) is None or not best.share:
            return
        before = attempts.search.symmetry
        attempts.search.learn_symmetry(best.x[best.log_weights.argmax()])
        if (fit := best.fit.with_symmetry(attempts.search.symmetry)).n_images != best.fit.n_images:
            attempts.offer(fit, len(best.x))
        if attempts.best is best:
            # The fit covers the images already, and a domain would only waste its draws.
            attempts.search.keep_to(before)

    def _attempt(self, name: str, run: Callable[[Attempts], None], work: float) -> bool:
        """Return whether the work sufficed. If a fitter fails, the fits it has offered stay."""
        with Budget(work) as budget:
            try:
                run(self.attempts)
            except TooCostly as error:
                self._too_costly = error
            except (ArithmeticError, ValueError) as error:
                logger.info("In fitting, %s failed and was dropped: %r", name, error)
        logger.debug(
            "%s: %.1f s of work, share %.3f", name, budget.spent / SECOND, self.attempts.share
        )
        return not budget.ran_out

    def _go_down_the_table(self, work: float, used: Budget) -> None:
        tried, cut_short = set(), self.attempts.findings.cut_short
        for name, applies, run, is_last in FITTERS:
            situation = self.situation()
            if name in tried or not applies(situation):
                continue
            tried.add(name)
            allowance = max(_FITTERS_SHARE * (work - used.spent), _ALWAYS_ALLOWED)
            if not situation.family:
                allowance = max(_FIRST_ESTIMATE * work - used.spent, _ALWAYS_ALLOWED)
            elif used.spent > max(work, _ALWAYS_ALLOWED):
                cut_short.append(name)
                continue
            if not self._attempt(name, run, allowance):
                cut_short.append(name)
            if is_last:
                break
            self._attempt("the search for symmetries", self._follow_symmetry, FIT_WORK)

    def run(self, work: float = FIT_WORK) -> None:
        """Try each fitter that applies, for as long as the work lasts."""
        attempts, posterior = self.attempts, self.attempts.posterior
        if not posterior.dim:
            return
        if posterior.is_black_box:
            work = min(work, _CALLS_PER_COORDINATE * (4 + posterior.dim) * posterior.cost)
        with Budget() as used:
            if self._reads_structure:
                self._attempt("the search for structure", self._read_structure, FIT_WORK)
            self._go_down_the_table(work, used)
        best = attempts.best
        if best is not None and best.share < FAIR and best.fit.nested is None:
            # The best of several noisy measurements is too high, so a poor one is made again.
            attempts.best = best = attempts.measure(best.fit, len(best.x))
        if best is None:
            self._last_resort()
        elif not best.share and np.isfinite(posterior.log_density(attempts.starts)).any():
            # Every draw has missed, but the data are not impossible.
            self._last_resort()

    def _last_resort(self) -> None:
        """Offer a distribution about the start, since nothing better was found."""
        if self._too_costly:
            raise self._too_costly
        attempts, start = self.attempts, self.attempts.starts[0]
        if len(start) > _MAX_LAST_RESORT:
            nested = Nested(Partition(np.zeros(len(start), bool)), start)
            attempts.offer(Fit(_NOTHING, nested.bound_to(attempts.posterior)))
        else:
            refine_mixture(attempts, StudentMixture.single(start, np.eye(len(start)), 3.0))

    def result(self) -> Fit | None:
        """Return the best fit so far."""
        attempts, findings = self.attempts, self.attempts.findings
        if not attempts.posterior.dim:
            fit = Fit(_NOTHING)
            logp = float(attempts.posterior.log_density(np.zeros((1, 0)))[0])
            return replace(fit, quality=replace(fit.quality, log_mean=logp))
        if attempts.best is None:
            return None
        fit = attempts.best.fit
        n_modes, doubt = findings.n_modes * fit.n_images, findings.doubt or fit.doubt
        return replace(fit, n_modes=n_modes, doubt=doubt, charts=tuple(self.charts))


def remeasure(fit: Fit, posterior: Conditional, rng: Generator) -> Fit:
    """Return the fit with the quality that it has for this posterior."""
    return Attempts(posterior, rng, Purpose()).measure(fit).fit


def fit_pseudo_prior(
    posterior: Conditional,
    rng: Generator,
    thorough: bool = True,
    report: Callable[[], None] | None = None,
    draws: Array | None = None,
    max_cost: float = MAX_COST,
    work: float = FIT_WORK,
) -> Fit:
    """Fit a pseudo-prior. Unless ``thorough``, stop at a refined Laplace approximation."""
    with Budget(report=report):
        fitting = Fitting(posterior, rng, Purpose(thorough, max_cost), draws)
        fitting.run(work)
    fit = fitting.result()
    assert fit is not None
    return fit


def fit_mixture(
    posterior: Conditional, rng: Generator, thorough: bool, report: Callable[[], None] | None = None
) -> Fit:
    """Fit a plain mixture to the modes and go no further, for a move that has gradients too."""
    if not posterior.dim:
        return fit_pseudo_prior(posterior, rng)
    attempts = Attempts(posterior, rng, Purpose(thorough))
    with Budget(_MIXTURE_WORK, report):
        fit_to_modes(attempts)
        if thorough and attempts.search.is_rugged:
            search_further(attempts)
    unit = Fit(StudentMixture.single(attempts.starts[0], np.eye(posterior.dim), 3.0))
    return replace(
        (attempts.best or attempts.measure(unit)).fit, n_modes=len(attempts.search.modes)
    )
