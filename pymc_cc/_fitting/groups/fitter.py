"""Fit the hubs at the modes of their marginal density, and learn how the groups follow them."""

from dataclasses import replace

import numpy as np

from pymc_cc._fitting.attempts import Attempts
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.groups.approximation import MAX_PASSES, Groups
from pymc_cc._fitting.groups.marginal import HubMarginal
from pymc_cc._fitting.groups.quadrature import Quadrature
from pymc_cc._fitting.laplace import Modes, maximise
from pymc_cc._fitting.mixtures import mixture_of, posterior_draws, refine_mixture
from pymc_cc._fitting.mode_search import distances, draw_starts
from pymc_cc._fitting.nested.refine import hubs_through, with_long_tails
from pymc_cc._fitting.nested.start import TooCostly
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._fitting.symmetry.cells import Cell
from pymc_cc._numerics import SECOND, Array, Budget, Generator, StudentMixture, log_sum_exp

_N_POINTS = (11, 41, 97, 199)  # by the width of a group; primes make good lattices
# Multiples of that, and whether to settle each lattice: the cheapest come first.
_EFFORTS = ((0.6, False), (1, False), (2, False), (0.6, True), (1, True), (3, True), (9, True))
_WIDEST_GUESSED = 1  # coordinates in a group
_QUIET = 0.12  # a variance of the log weights, given the hubs, that is not worth lowering
_N_JUDGED = 20  # rows of the hubs, to measure that variance to a third
_N_FURTHER_STARTS, _SEARCH_WORK = 3, 1.5 * SECOND
_NEGLIGIBLE = 10.0  # log mass below the best mode's
_FAR_PASSES, _OUT_OF_REACH, _NOTICEABLE = 20, 8.0, 0.02  # passes; deviations; a share of the mass
_SEVERAL_MODES = "some of its small groups have several modes, and the fit covers only one"
_LIGHT_DF = 30.0  # a trend is not to be spent on the far tails


def _usual_points(width: int) -> int:
    return _N_POINTS[width - 1] if width <= len(_N_POINTS) else 64 * width + 1


def _climb(attempts: Attempts, marginal: HubMarginal) -> Modes:
    """Climb from the first start, and from a few more while that is cheap."""
    hubs, rng = marginal.quadrature.hubs, attempts.rng
    # Zero is often a saddle, as for loadings.
    first = attempts.starts[0, hubs] + rng.uniform(-0.1, 0.1, marginal.dim)
    modes = maximise(marginal, first[None])
    with Budget(_SEARCH_WORK if marginal.dim else 0):
        drawn = draw_starts(attempts.posterior, rng, 1 + _N_FURTHER_STARTS)[1:]
        for start in np.vstack([attempts.starts[1:], drawn])[:, hubs]:
            marginal.settle_at(start)
            end = maximise(marginal, start[None])
            is_higher = end.height[0] > modes.height.max() + 1
            if (end.converged[0] or is_higher) and distances(modes, end.location)[0] > 4:
                modes += end
    modes = modes[np.argsort(-modes.log_mass)]
    return modes[modes.log_mass >= modes.log_mass[0] - _NEGLIGIBLE]


def _with_trend(groups: Groups, hubs: Array, n_points: int) -> Groups:
    """Settle the lattices at some rows of the hubs, and regress their shapes on those."""
    rule = groups.quadrature
    assert rule is not None
    found = [
        rule.settle(hubs[rows], groups.guess(hubs[rows]), n_points, 2 * MAX_PASSES)[0].as_columns()
        for rows in rule.chunks(len(hubs), n_points)
    ]
    weights = np.full(len(hubs), 1 / len(hubs))
    return replace(groups, shapes=Trend.fit(hubs, np.concatenate(found), weights, 2))


def _with_least_effort(groups: Groups, hubs: Array, n_points: int, rng: Generator) -> Groups:
    """Take the cheapest lattices whose estimates, made twice, agree."""
    # Where a group's coordinates are nearly collinear, a slightly wrong guess misses it every time.
    must_settle = np.bincount(groups.owner[~groups.hubs]).max() > _WIDEST_GUESSED
    for multiple, always_settles in (x for x in _EFFORTS if x[1] or not must_settle):
        groups = replace(groups, n_points=round(multiple * n_points), always_settles=always_settles)
        first, second = groups.candidates(hubs.repeat(2, 0), rng)[1].reshape(-1, 2).T
        possible = np.isfinite(first) & np.isfinite(second)
        if np.sum((first[possible] - second[possible]) ** 2) / 2 < _QUIET * possible.sum():
            break
    return groups


class _Follower:
    """Completes a mixture of the hubs with groups, which are learnt again if it has moved far."""

    def __init__(self, marginal: HubMarginal, rng: Generator):
        rule, self.n_points, self.rng = marginal.quadrature, marginal.n_points, rng
        shapes = Trend.constant(marginal.shapes.as_columns()[0], marginal.dim)
        self.groups = Groups(rule.owner, shapes, self.n_points, True, rule)

    def _has_moved(self, hubs: Array) -> bool:
        trend = self.groups.shapes
        standard = (hubs - trend.centre) / trend.spread
        return not trend.degree or bool(((standard**2).mean(0) > 2.5).any())

    def __call__(self, core: StudentMixture) -> Fit:
        n_rows = min(2 * (core.dim + 1) * (core.dim + 2) + 20, max(200, 5 * core.dim))
        hubs = replace(core, df=np.maximum(core.df, _LIGHT_DF)).sample(self.rng, n_rows)
        if self._has_moved(hubs):
            groups = _with_trend(self.groups, hubs, self.n_points)
            fresh = core.sample(self.rng, _N_JUDGED)
            self.groups = _with_least_effort(groups, fresh, self.n_points, self.rng)
        return Fit(with_long_tails(core), self.groups)


@np.errstate(all="ignore")
def _have_other_modes(attempts: Attempts, marginal: HubMarginal, hubs: Array) -> bool:
    """Settle the lattices from mirror images and prior draws, and see if any finds other mass."""
    rule, own = marginal.quadrature, marginal.shapes
    x = np.empty(len(rule.owner))
    x[rule.hubs], x[rule.members[rule.present]] = hubs, own.location[0, rule.present]
    starts = np.vstack([x, -x, draw_starts(attempts.posterior, attempts.rng, 4)[-2:]])
    shapes = own.rows([0] * len(starts))._replace(location=starts[:, rule.members] * rule.present)
    ends, points = rule.settle(
        np.tile(hubs, (len(starts), 1)), shapes, marginal.n_points, _FAR_PASSES
    )
    places = np.tile(x, (len(starts), 1))
    places[:, rule.members[rule.present]] = ends.location[:, rule.present]
    places, _ = Cell.at(attempts.search.symmetry, x).fold(places)
    offsets = (places - x)[:, rule.members] * rule.present
    distance = np.linalg.norm(np.linalg.solve(own.factor, offsets[..., None]), axis=(2, 3))
    log_mass = log_sum_exp(points.log_weights, 1)
    missed = np.where(distance > _OUT_OF_REACH, np.exp(log_mass - log_mass[0]), 0.0)
    return bool(np.nansum(missed.max(0)) > _NOTICEABLE)


def _refine(attempts: Attempts, marginal: HubMarginal, core: StudentMixture) -> None:
    marginal.settle_at(core.centre)
    if _have_other_modes(attempts, marginal, core.centre):
        attempts.findings.doubt = _SEVERAL_MODES
    follower = _Follower(marginal, attempts.rng)
    n_draws = max(attempts.affordable_draws(follower(core), 3000), 100 + 12 * core.dim)
    refine_mixture(attempts, core, follower, n_draws)


def _marginal(attempts: Attempts, start: Array) -> HubMarginal:
    assert attempts.owner is not None
    rule = Quadrature(attempts.posterior, attempts.owner)
    n_points, limit = _usual_points(rule.width), attempts.purpose.max_cost
    if (cost := n_points * rule.point_cost) > limit:
        raise TooCostly(
            f"A candidate would take {cost:.0e} operations, and the limit is {limit:.0e}."
        )
    return HubMarginal(rule, start, n_points)


def fit_groups(attempts: Attempts) -> None:
    """Offer fits in which the small groups are integrated one at a time."""
    modes = _climb(attempts, marginal := _marginal(attempts, attempts.starts[0]))
    if modes.height[0] > -np.inf:
        attempts.findings.n_modes = len(modes)
        _refine(attempts, marginal, mixture_of(modes))


def fit_groups_to_draws(attempts: Attempts) -> None:
    """The same from the user's draws or a pilot run, in place of a climb."""
    draws = posterior_draws(attempts)
    marginal = _marginal(attempts, draws[-1])
    _refine(attempts, marginal, hubs_through(draws[:, marginal.quadrature.hubs]))
