"""The attempts to fit one posterior: what they share, and the best of them so far."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.mode_search import ModeSearch, draw_starts
from pymc_cc._model import NO_GROUP, Conditional
from pymc_cc._numerics import SECOND, Array, Generator, WeightQuality, truncated_weights

MAX_COST = 1e9
"""Work for one candidate, in operations on one element: a second or two."""

EXCELLENT, GOOD, PASSABLE, FAIR = 0.9, 0.7, 0.5, 0.25  # effective shares of the draws
_WORK_PER_SAMPLE = 1.5e8  # operations on one element
_MUCH_MORE = 1.0  # log mass, for which even a fit with a known gap is preferred
_AMPLE_DRAWS, _AMPLE_WORK = 1000, 0.4 * SECOND  # effective ones, for an integral
_FEWEST_AMPLE, _AMPLE_TAIL = 0.1, 0.55  # an effective share; a Pareto shape
_FEW_BESIDE_GROUPS = 30  # hyperparameters
_FEWEST_DRAWS = 100  # to measure a share at all
_CALLS_PER_COORDINATE = 120  # of a black box, in one sample


def centred_vectors(posterior: Conditional) -> Array:
    """Mark the vectors whose prior has a free scale. The two make a funnel, with no mode."""
    space, graph = posterior.space, posterior.target.graph
    scales = {*space.names_of(posterior.free & space.transformed)}
    names = [p.name for p in space.parameters if p.size > 2 and graph.parents(p.name) & scales]
    return space.mask_of(names)[posterior.free]


class Purpose(NamedTuple):
    """What a fit is for."""

    thorough: bool = True
    """If not, the fit stops at a refined Laplace approximation."""
    max_cost: float = MAX_COST
    is_for_integral: bool = False
    """Many uneven weights serve an integral as well as a few even ones. A chain needs the even."""


@dataclass
class Trial:
    """A fit with the draws that measured it, before any relabelling."""

    fit: Fit
    x: Array
    log_weights: Array

    @property
    def share(self) -> float:
        return self.fit.quality.share

    @property
    def hyper(self) -> Array:
        """The part of the draws that the mixture made."""
        return self.x if self.fit.nested is None else self.x[:, self.fit.nested.is_hyper]

    def weights(self) -> Array:
        """Return weights that sum to one and are even enough to fit with."""
        enough = min(len(self.x) / 5, 20 * self.fit.mixture.dim + 50)
        return truncated_weights(self.log_weights, enough)

    def resample(self, n: int, rng: Generator) -> Array:
        """Return roughly posterior draws."""
        return self.x[rng.choice(len(self.x), n, p=self.weights())]

    def beats(self, other: "Trial") -> bool:
        """Prefer even weights, but not at the price of mass that the other fit has found."""
        mine, theirs = self.fit.quality, other.fit.quality
        if not (mine.share and theirs.share):
            return mine.share > 0
        found = mine.log_mean - theirs.log_mean
        if bool(self.fit.doubt) != bool(other.fit.doubt):
            return found > (_MUCH_MORE if self.fit.doubt else -_MUCH_MORE)
        if abs(found) > 4 * np.hypot(mine.log_mcse, theirs.log_mcse):
            return found > 0
        return mine.share > theirs.share


@dataclass
class Findings:
    """What fitters have learnt of the posterior, beyond the weights."""

    n_modes: int = 1
    may_be_curved: bool = True
    used_a_grid: bool = False
    has_run_chains: bool = False
    """Or has used the user's in their place."""
    doubt: str | None = None
    """What any fit must be suspected of."""
    cut_short: list[str] = field(default_factory=list)
    """The fitters that ran out of work."""


class Attempts:
    """One posterior, with what every fitter needs.

    Attributes
    ----------
    draws : ndarray or None
        Posterior draws by chain: the user's, or else those of a pilot run once there is one.
    starts : ndarray
        A draw from each of the user's chains, or else a point with some density.
    owner : ndarray or None
        The small group of each coordinate, if there are any.
    """

    def __init__(
        self,
        posterior: Conditional,
        rng: Generator,
        purpose: Purpose,
        draws: Array | None = None,
        folds: bool = False,
    ):
        self.posterior, self.rng, self.purpose, self.draws = posterior, rng, purpose, draws
        self.thorough = purpose.thorough
        self.best: Trial | None = None
        self.owner: Array | None = None
        self.findings, self.search = Findings(), ModeSearch(posterior, rng, folds)
        self.starts = posterior.base[None, posterior.free] if draws is None else draws[:, -1]
        if not np.isfinite(posterior.log_density(self.starts)).any():
            starts = draw_starts(posterior, rng, 30)
            self.starts = starts[[posterior.log_density(starts).argmax()]]

    @property
    def share(self) -> float:
        return 0.0 if self.best is None or self.best.fit.doubt else self.best.share

    @property
    def has_funnel_beside_groups(self) -> bool:
        """Whether the coordinates that are in no small group make a funnel themselves."""
        return self.owner is not None and bool(
            centred_vectors(self.posterior)[self.owner == NO_GROUP].any()
        )

    @property
    def has_few_beside_groups(self) -> bool:
        """Whether small groups hold all but a few coordinates, which make no funnel."""
        is_few = (
            self.owner is not None and int(np.sum(self.owner == NO_GROUP)) <= _FEW_BESIDE_GROUPS
        )
        return is_few and not self.has_funnel_beside_groups

    @property
    def is_ample(self) -> bool:
        """Whether an integral would be finished before a better fit was."""
        if self.best is None or not self.purpose.is_for_integral or self.posterior.is_black_box:
            return False
        fit = self.best.fit
        is_quick = _AMPLE_DRAWS * fit.cost(self.posterior) < _AMPLE_WORK * self.share
        return is_quick and self.share > _FEWEST_AMPLE and fit.quality.pareto_k < _AMPLE_TAIL

    def affordable_draws(self, fit: Fit, wanted: int) -> int:
        """Return how many candidates the work for one sample allows."""
        if self.posterior.is_black_box:
            return min(wanted, _CALLS_PER_COORDINATE * (4 + self.posterior.dim))
        return int(np.clip(_WORK_PER_SAMPLE / fit.cost(self.posterior), _FEWEST_DRAWS, wanted))

    def measure(self, fit: Fit, n_draws: int | None = None) -> Trial:
        """Draw candidates, and note in the fit how even their weights are."""
        fit = fit.with_symmetry(self.search.symmetry)
        wanted = min(3000 + 100 * fit.mixture.location.size, 16_000) if self.thorough else 1000
        n_draws = n_draws or self.affordable_draws(fit, wanted)
        y, _, log_weights = fit.weighed_draws(self.posterior, self.rng, n_draws)
        return Trial(replace(fit, quality=WeightQuality.of(log_weights)), y, log_weights)

    def offer(self, fit: Fit, n_draws: int | None = None) -> Trial:
        """Measure a fit, and keep it if it is the best so far."""
        trial = self.measure(fit, n_draws)
        if self.best is None or trial.beats(self.best):
            self.best = trial
        return trial
