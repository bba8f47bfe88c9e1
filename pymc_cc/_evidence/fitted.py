"""Fit the posteriors of some terms, and check the fits against PyMC's own density."""

import math
from collections.abc import Callable, Collection

from pymc_cc._evidence.discrete import CannotSum, posteriors_of
from pymc_cc._evidence.integral import Estimate, Goal, Integral
from pymc_cc._evidence.own_draws import OwnDraws
from pymc_cc._fitting import (
    FIT_WORK,
    MAX_PILOT_DIM,
    Fit,
    Fitting,
    Purpose,
    is_stratified,
    proposals,
    restratified,
    typical_states,
)
from pymc_cc._model import Conditional, LogpCheck, Marginal, ModelGraph, Values
from pymc_cc._numerics import SECOND, Array, Generator

_FOR_AN_INTEGRAL = Purpose(is_for_integral=True)
_N_CHECKED = 3  # targets
_PRIOR_WORK = 10 * SECOND  # to fit a prior, and again to draw from that fit
_N_FOR_STRATA, _MAX_REFITS = 400, 4  # draws that show whether strata suit a fit
_GOOD_SHARE = 0.3  # relative ESS above which a bridge would gain nothing


class FittedParts:
    """A fit for each of the posteriors whose masses add up to that of some terms.

    Attributes
    ----------
    posteriors : list of Conditional
    noisy_counts : list of str
        The counts for which no strata were found that suit the posterior.
    """

    def __init__(
        self, graph: ModelGraph, fixed: Values, term_names: Collection[str], rng: Generator
    ):
        self.graph, self.fixed, self.term_names = graph, fixed, term_names
        self.posteriors = posteriors_of(graph, fixed, term_names, rng)
        self._fittings: list[Fitting] = []
        self.noisy_counts: list[str] = []

    @property
    def fits(self) -> list[Fit]:
        """The best fits so far; none until every posterior has one."""
        found = [fit for fitting in self._fittings if (fit := fitting.result()) is not None]
        return found if len(found) == len(self.posteriors) else []

    @property
    def cut_short(self) -> list[str]:
        """Name the fitters that ran out of work."""
        names = (name for x in self._fittings for name in x.attempts.findings.cut_short)
        return list(dict.fromkeys(names))

    def integral(self, work: float) -> Integral:
        """Return the integral of the fits so far, which may spend some work on its draws."""
        attempts, own_draws = self._fittings[0].attempts, None
        posterior, best = attempts.posterior, attempts.best
        if len(self.posteriors) == 1 and best is not None and best.share and not best.fit.doubt:
            can_run = posterior.dim <= MAX_PILOT_DIM and not posterior.is_black_box
            own_draws = OwnDraws(posterior, best) if can_run else None
        # Beside random sums a bridge costs a second evaluation of each draw.
        can_bridge = not is_stratified(posterior) or self.fits[0].quality.share < _GOOD_SHARE
        return Integral(self.posteriors, self.fits, work, own_draws, can_bridge)

    def _strata_for_fits(self, rng: Generator) -> dict[int, Marginal]:
        """Return better strata, by position, for the sums over counts that a fit finds noisy."""
        better = {}
        for i, (posterior, fit) in enumerate(zip(self.posteriors, self.fits)):
            if is_stratified(posterior) and fit.quality.log_mean > -math.inf:
                draws = proposals(fit, posterior, rng, _N_FOR_STRATA)
                if (marginal := restratified(posterior, *draws, rng)) is not None:
                    better[i] = marginal
        return better

    def _pass_the_logp_check(self, rng: Generator) -> bool:
        by_target: dict[int, list[tuple[Conditional, Fit]]] = {}
        for posterior, fit in sorted(zip(self.posteriors, self.fits), key=_heaviest_first):
            by_target.setdefault(id(posterior.target), []).append((posterior, fit))
        check = LogpCheck(self.graph)
        for pairs in list(by_target.values())[:_N_CHECKED]:
            posteriors, fits = zip(*pairs)
            if not check.check_states(posteriors[0].target, typical_states(posteriors, fits, rng)):
                return False
        return True

    def fit(
        self,
        rng: Generator,
        work: float = FIT_WORK,
        draws_for: Callable[[Conditional], Array | None] = lambda _: None,
    ) -> None:
        """Fit each, and again whenever the logp check drops a shortcut or strata prove noisy."""
        n_refits = 0
        while True:
            self._fittings = []
            for posterior in self.posteriors:
                draws = draws_for(posterior)
                self._fittings.append(Fitting(posterior, rng, _FOR_AN_INTEGRAL, draws))
                self._fittings[-1].run(work / len(self.posteriors))
            if not self._pass_the_logp_check(rng):
                self.posteriors = posteriors_of(self.graph, self.fixed, self.term_names, rng)
            elif not (better := self._strata_for_fits(rng)):
                return
            elif (n_refits := n_refits + 1) > _MAX_REFITS:
                self.noisy_counts = next(iter(better.values())).target.index.names
                return
            else:
                self.posteriors = [better.get(i, x) for i, x in enumerate(self.posteriors)]
            work /= 2


def _heaviest_first(pair: tuple[Conditional, Fit]) -> float:
    return -pair[1].quality.log_mean


def integrate(
    graph: ModelGraph, fixed: Values, term_names: Collection[str], goal: Goal, rng: Generator
) -> Estimate:
    """Return the log mass of some terms. Its error is infinite if it cannot be measured."""
    try:
        parts = FittedParts(graph, fixed, term_names, rng)
        parts.fit(rng, _PRIOR_WORK)
    except CannotSum:
        return Estimate(math.nan, math.inf)
    integral = parts.integral(_PRIOR_WORK)
    integral.extend(goal, rng)
    is_sound = integral.is_reliable or integral.quality.log_mean == -math.inf
    is_sound &= not parts.noisy_counts
    return integral.estimate if is_sound else Estimate(integral.estimate.log, math.inf)
