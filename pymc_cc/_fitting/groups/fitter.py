"""Learn how the groups follow the hyperparameters, and how many points each one needs."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from pymc_cc._fitting.attempts import Attempts
from pymc_cc._fitting.groups.approximation import MAX_PASSES, Groups
from pymc_cc._fitting.groups.both_sides import BothSides, LikelihoodQuadrature
from pymc_cc._fitting.groups.quadrature import Points, Quadrature, Shapes
from pymc_cc._fitting.hyperparameters import (
    HyperPosterior,
    adapt,
    around_modes,
    draws_to_start_from,
    first_mode,
    through_draws,
)
from pymc_cc._fitting.mixtures import posterior_draws
from pymc_cc._fitting.pseudo_prior import TooCostly
from pymc_cc._fitting.trend import Trend
from pymc_cc._numerics import Array, Generator, StudentMixture, log_sum_exp

_N_POINTS = (11, 41, 97, 199)  # by the width of a group; primes make good lattices
# Multiples of that, and whether to settle each lattice.
_PLAIN_EFFORTS = (
    (0.6, False),
    (1, False),
    (2, False),
    (0.6, True),
    (1, True),
    (3, True),
    (9, True),
)
_SIDED_EFFORTS = ((0.6, False), (1.5, False), (4, False), (1, True), (4, True))
_QUIET = 0.12  # a variance of the log weights, given the hyperparameters, not worth lowering
_N_JUDGED = 20  # rows of the hyperparameters, to measure that variance to a third
_SELDOM, _NEGLIGIBLE = 5.0, 0.003  # one point in so many lattices; a share of the mass
_FUNNEL = 0.4  # a posterior deviation of a log scale
_FIRST_PASSES, _LATER_PASSES = 40, 5  # from round shapes; from those of a nearby point
_MAX_DIFFERENCED = 8  # hyperparameters


def _usual_points(width: int) -> int:
    return _N_POINTS[width - 1] if width <= len(_N_POINTS) else 64 * width + 1


def _trend(rule: Quadrature, hyper: Array, start: Trend, n_points: int) -> Trend:
    """Settle the lattices at some rows of the hyperparameters, and regress their shapes."""
    found = []
    for rows in rule.chunks(len(hyper), n_points):
        shapes = Shapes.from_columns(start(hyper[rows]), *rule.members.shape)
        found.append(rule.settle(hyper[rows], shapes, n_points, 2 * MAX_PASSES)[0].as_columns())
    return Trend.fit(hyper, np.concatenate(found), np.full(len(hyper), 1 / len(hyper)), 2)


def _mass_out_of_reach(sided: Groups, hyper: Array, rng: Generator) -> float:
    """Measure, from both sides, the mass that the posterior's own lattices would seldom see."""
    rule, total = sided.rule, 0.0
    for rows, shapes in sided.settled_shapes(hyper):
        points = sided.points(hyper[rows], shapes, rng)
        log_mass = log_sum_exp(points.log_weights, 1)[:, None] - np.log(points.x.shape[1])
        log_posterior = rule.log_densities(points.x)[..., :-1] - log_mass
        log_ratio = log_posterior - rule.log_density(shapes, points.x[..., rule.members])
        total += points.shares()[log_ratio > np.log(_SELDOM * sided.n_points)].sum()
    return float(total) / len(hyper)


def _cheapest_quiet(options: list[Groups], hyper: Array, rng: Generator) -> Groups:
    """Take the cheapest whose estimates, made twice, agree; or else the one that comes nearest."""
    variances = []
    for groups in (options := sorted(options, key=lambda groups: groups.cost)):
        pairs = groups.candidates(hyper.repeat(2, 0), rng)[1].reshape(-1, 2)
        gaps = np.diff(pairs[np.isfinite(pairs).all(1)])
        variances.append((gaps**2).mean() / 2 if gaps.size else np.inf)
        if variances[-1] < _QUIET:
            return groups
    return options[np.argmin(np.log([groups.cost for groups in options]) + variances)]


class _QuadratureMarginal(HyperPosterior):
    """The hyperparameters' density, with the groups integrated out by quadrature."""

    def __init__(self, rule: Quadrature, start: Array, rng: Generator):
        self.rule, self.rng, self.n_points = rule, rng, _usual_points(rule.width)
        super().__init__(rule.posterior, rule.is_hyper, 2 * self.n_points * rule.point_cost)
        self._shapes = rule.unit_shapes(start)
        self._groups: Groups | None = None
        self._may_have_spikes = rule.priors.can_be_drawn and rule.priors.has_mixtures

    def start_at(self, hyper: Array) -> None:
        self._shapes, _ = self.rule.settle(hyper[None], self._shapes, self.n_points, _FIRST_PASSES)

    def _settled(self, hyper: Array) -> Iterator[tuple[Array, Shapes, Points]]:
        start, highest = self._shapes, -np.inf
        for rows in self.rule.chunks(len(hyper), self.n_points):
            starts = start.rows([0] * len(hyper[rows]))
            shapes, points = self.rule.settle(hyper[rows], starts, self.n_points, _LATER_PASSES)
            if (logp := points.log_marginal()).max() > highest:
                self._shapes, highest = shapes.rows([int(logp.argmax())]), logp.max()
            yield hyper[rows], shapes, points

    def _with_the_prior(self, hyper: Array, shapes: Shapes) -> Iterator[Points]:
        """A fixed lattice may miss a spike or sit on it. Common random numbers keep this smooth."""
        for row in range(len(hyper)):
            sides = BothSides(self.rule, self.rule.priors, (shapes.rows([row]),) * 2, self.n_points)
            yield sides.points(hyper[[row]], np.random.default_rng(0))

    def log_marginal(self, hyper: Array) -> Array:
        found: list[Points] = []
        for rows, shapes, points in self._settled(hyper):
            found += self._with_the_prior(rows, shapes) if self._may_have_spikes else [points]
        return np.concatenate([points.log_marginal() for points in found])

    def is_differentiable(self, names: tuple[str, ...] | None = None) -> bool:
        return self.rule.density.has_gradient

    @property
    def has_gradient(self) -> bool:
        return self.dim > _MAX_DIFFERENCED and self.is_differentiable()

    def exact_gradient(
        self, x: Array, names: tuple[str, ...] | None = None, constant: Collection[str] = ()
    ) -> Array:
        hyper, slopes = self.margins.apply(x)
        gradient = np.concatenate(
            [self.rule.gradient(points) for *_, points in self._settled(hyper)]
        )
        return slopes * gradient + self.margins.curvatures(x) / slopes

    def _options(self, core: StudentMixture, hyper: Array, plain: Groups) -> list[Groups]:
        """List the ways to place points that would cover the groups' posteriors."""
        rule, n_points = self.rule, self.n_points

        def efforts(groups: Groups, table: tuple[tuple[float, bool], ...]) -> list[Groups]:
            # Where a group's coordinates are nearly collinear, a slightly wrong guess misses it.
            table = tuple(effort for effort in table if effort[1] or rule.width == 1)
            return [
                replace(groups, n_points=round(k * n_points), always_settles=x) for k, x in table
            ]

        if not rule.priors.can_be_drawn:
            return efforts(plain, _PLAIN_EFFORTS)
        alone = LikelihoodQuadrature(rule, rule.priors, self._shapes)
        shapes, _ = alone.settle(core.centre[None], alone.guard, 4 * n_points + 1, _FIRST_PASSES)
        at_centre = Trend.constant(shapes.as_columns()[0], self.dim)
        sided = replace(plain, likelihood_shapes=at_centre)
        is_covered = _mass_out_of_reach(sided, hyper[:_N_JUDGED], self.rng) < _NEGLIGIBLE
        if is_covered and rule.width > 1:
            return efforts(plain, _PLAIN_EFFORTS)
        # No polynomial follows a group down the neck of a funnel.
        spreads = plain.shapes.spread[self.space.transformed[self.free]]
        is_covered &= not (rule.priors.have_parents and (spreads > _FUNNEL).any())
        if not is_covered:
            sided = replace(sided, likelihood_shapes=_trend(alone, hyper, at_centre, n_points))
        return efforts(sided, _SIDED_EFFORTS) + efforts(plain, _PLAIN_EFFORTS * is_covered)

    def completion(self, core: StudentMixture) -> Groups:
        n_rows = min(2 * (core.dim + 1) * (core.dim + 2) + 20, max(200, 5 * core.dim))
        hyper = core.bulk(self.rng, n_rows)
        if self._groups is None or self._groups.shapes.is_outgrown(hyper):
            self.start_at(core.centre)
            start = Trend.constant(self._shapes.as_columns()[0], self.dim)
            shapes = _trend(self.rule, hyper, start, self.n_points)
            plain = Groups(self.rule.owner, shapes, self.n_points, True, None, self.rule)
            options = self._options(core, hyper, plain)
            self._groups = _cheapest_quiet(options, core.sample(self.rng, _N_JUDGED), self.rng)
        return self._groups


def fit_groups(attempts: Attempts, draws: Array | None = None) -> None:
    """Offer fits in which the small groups are integrated one at a time."""
    assert attempts.owner is not None
    rule, limit = Quadrature(attempts.posterior, attempts.owner), attempts.purpose.max_cost
    if (cost := _usual_points(rule.width) * rule.point_cost) > limit:
        raise TooCostly(
            f"A candidate would take {cost:.0e} operations, and the limit is {limit:.0e}."
        )
    draws = draws_to_start_from(attempts, rule.is_hyper) if draws is None else draws
    start = attempts.starts[0] if draws is None else draws[-1]
    density = _QuadratureMarginal(rule, start, attempts.rng)
    if draws is not None:
        adapt(attempts, density, through_draws(density, draws))
    elif (first := first_mode(attempts, density)).logp[0] > -np.inf:
        adapt(attempts, density, around_modes(attempts, density, first))


def fit_groups_to_draws(attempts: Attempts) -> None:
    """The same from the user's draws or a pilot run, where the mode was a poor guide."""
    fit_groups(attempts, posterior_draws(attempts))
