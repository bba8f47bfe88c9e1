"""Fit a nested Laplace approximation: choose the effects, and learn how they are skewed."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_cc._fitting.attempts import FAIR, Attempts
from pymc_cc._fitting.hyperparameters import (
    HyperPosterior,
    adapt,
    around_modes,
    draws_to_start_from,
    first_mode,
    through_draws,
)
from pymc_cc._fitting.mixtures import posterior_draws
from pymc_cc._fitting.mode_search import NEGLIGIBLE, draw_starts
from pymc_cc._fitting.nested.approximation import CHUNK_ELEMENTS, Nested
from pymc_cc._fitting.nested.choice import partitions_to_try
from pymc_cc._fitting.nested.effects import Partition
from pymc_cc._fitting.nested.gaussians import MAX_ITERATIONS, Laplace
from pymc_cc._fitting.nested.hessian import NoGradient
from pymc_cc._fitting.nested.skew import N_PARAMETERS, Skew
from pymc_cc._fitting.pseudo_prior import TooCostly
from pymc_cc._fitting.trend import Trend
from pymc_cc._model import family
from pymc_cc._numerics import SECOND, Array, Generator, StudentMixture, robust_spread

_TOLERANCE = 0.003  # of Newton's method, tighter than for draws: the determinant must be smooth
_N_PAIRS = 4  # opposite draws of the effects for each row of the hyperparameters
_ROWS_PER_COORDINATE, _SKEW_WORK, _MAX_SKEW_ROUNDS = 8, SECOND / 2, 7
_GAUSSIAN, _HOPELESS = 0.02, 3000.0  # variances of the log weights; no skew removes the second
_SMALL, _PROGRESS = 0.5, 0.8  # such a variance; a share of it that is left after a good round
_WILD = 15.0  # one that is left after the skew, and hides where the hyperparameters lie
_MAX_INNER = 64  # draws of the effects in one candidate
_SEVERAL_MODES = "its many parameters have several modes, and the fit covers only some"


class _LaplaceMarginal(HyperPosterior):
    """The hyperparameters' density, with the effects integrated out by Laplace's method."""

    def __init__(self, laplace: Laplace, rng: Generator):
        super().__init__(laplace.effects.posterior, laplace.partition.is_hyper, laplace.cost)
        self.laplace, self.rng, self._highest = laplace, rng, -np.inf
        self._skew: Trend | None = None
        self._variance = np.inf

    def log_marginal(self, hyper: Array) -> Array:
        laplace, parts = self.laplace, []
        n_parts = min(1 + len(hyper) * laplace.hessian.n_numbers // CHUNK_ELEMENTS, len(hyper))
        for rows in np.array_split(hyper, n_parts):
            found = laplace(rows, MAX_ITERATIONS // 2, _TOLERANCE)
            parts.append(logp := found.log_marginal())
            if logp[best := logp.argmax()] > self._highest:
                point = laplace.partition.join(rows[[best]], found.mode[[best], None])
                laplace.centre_on(point[0, 0])
                self._highest = logp[best]
        return np.concatenate(parts)

    def start_at(self, hyper: Array) -> None:
        self._highest = -np.inf
        self.log_marginal(hyper[None])

    def _learn_skew(self, nested: Nested, hyper: Array) -> tuple[Trend, float]:
        """Return a better skew, and the variance of the log weights under the present one."""
        size, log_ratios, skews = nested.partition.n_effects, [], []
        for _, transport in nested.transports(hyper, 2 * _N_PAIRS):
            half = self.rng.standard_normal((len(transport.hyper), _N_PAIRS, size))
            noise = np.hstack([half, -half])
            mapped = transport(noise)
            log_ratios.append(transport.log_density(mapped) + (noise * noise).sum(-1) / 2)
            skew = transport.skew or Skew.from_columns(np.zeros((1, N_PARAMETERS * size)))
            skews.append(skew.improved(noise, transport.score(noise, mapped)))
        # Noise in thousands of slopes would add up, and spoil the weights of distant rows.
        columns = np.concatenate(skews)
        trend = Trend.fit(hyper, columns, np.full(len(hyper), 1 / len(hyper)), 2)
        trend = trend.shrunk(hyper, columns, N_PARAMETERS)
        return trend, robust_spread(np.concatenate(log_ratios)) ** 2

    def completion(self, core: StudentMixture) -> Nested:
        self.start_at(core.centre)
        laplace = self.laplace.frozen()
        nested = Nested(laplace.partition, laplace.typical, self._skew, laplace=laplace)
        if laplace.is_exact:
            return nested
        fewest = _ROWS_PER_COORDINATE * (4 + core.dim)
        row_cost = nested.row_cost + 6 * _N_PAIRS * nested.draw_cost
        n_rows = int(np.clip(_SKEW_WORK / row_cost, fewest, 10 * fewest))
        for _ in range(_MAX_SKEW_ROUNDS if self._variance > _GAUSSIAN else 0):
            before = self._variance
            skew, self._variance = self._learn_skew(nested, core.bulk(self.rng, n_rows))
            if not _GAUSSIAN < self._variance < _HOPELESS:
                break
            nested = replace(nested, skew=skew)
            if not _SMALL < self._variance < _PROGRESS * before:
                break
        self._skew, self.is_hopeless = nested.skew, self._variance > _WILD
        return replace(nested, n_inner=_inner_draws(nested, self._variance))


def _inner_draws(nested: Nested, log_variance: float) -> int:
    """Share the work of a row of the hyperparameters among as many draws as repay it."""
    variance = np.expm1(min(log_variance, 5.0))
    best = np.sqrt(3 * variance * nested.row_cost / nested.draw_cost)
    # A chain takes few candidates when they are costly, so each should be steady by itself.
    return int(np.clip(max(best, 2 * variance), 1, _MAX_INNER))


@np.errstate(all="ignore")
def _has_other_modes(attempts: Attempts, laplace: Laplace) -> bool:
    """Tell whether Newton's method ends at another high point from other starts."""
    typical, is_hyper = laplace.typical, laplace.partition.is_hyper
    own, other = laplace(typical[None, is_hyper]), laplace.frozen()
    drawn = draw_starts(attempts.posterior, attempts.rng, 4)[-2:]
    for start in np.vstack([attempts.starts[1:], -typical, drawn]):
        other.centre_on(np.where(is_hyper, typical, start))
        end = other(typical[None, is_hyper], MAX_ITERATIONS // 2)
        is_high = end.log_marginal()[0] > own.log_marginal()[0] - NEGLIGIBLE / 2
        if is_high and np.linalg.norm(own.whiten(end.mode[:, None])) > 4:
            return True
    return False


def _density(attempts: Attempts, partition: Partition, x: Array) -> _LaplaceMarginal:
    laplace = Laplace(attempts.posterior, partition, x, is_final=False)
    cost = laplace.cost if partition.is_hyper.any() else attempts.posterior.cost
    if cost > (limit := attempts.purpose.max_cost):
        raise TooCostly(
            f"The parameters {list(laplace.hessian.predictors.names)} are tied so closely that one "
            f"draw would take {cost:.0e} operations, and the limit is {limit:.0e}."
        )
    return _LaplaceMarginal(laplace, attempts.rng)


@np.errstate(all="ignore")
def _fit(attempts: Attempts, partition: Partition, draws: Array | None) -> None:
    is_hyper = partition.is_hyper
    draws = draws_to_start_from(attempts, is_hyper) if draws is None else draws
    x = attempts.starts[0] if draws is None else np.median(draws, 0)
    density = _density(attempts, partition, x)
    is_concave = density.laplace.is_log_concave()
    if not is_concave and attempts.has_few_beside_groups:
        return  # the groups' own integrals will count their second modes
    if draws is None:
        first = first_mode(attempts, density)
        if first.logp[0] == -np.inf:
            return
        if not density.laplace.is_accurate():
            # The patterns at the start do not hold at the mode.
            density = _density(attempts, partition, x := density.laplace.typical)
            first = density.optimise(x[is_hyper])
        core = around_modes(attempts, density, first)
    else:
        core = through_draws(density, draws)
    density.start_at(core.centre)
    is_concave = is_concave and density.laplace.is_log_concave()
    # Under a mixture prior each effect can have a mode in every component, which no search finds.
    parameters = attempts.posterior.target.graph.parameters
    names = attempts.posterior.names_at(np.flatnonzero(~is_hyper))
    is_doubtful = any(family(parameters[name].rv) == "Mixture" for name in names)
    is_doubtful = is_doubtful or (not is_concave and _has_other_modes(attempts, density.laplace))
    adapt(attempts, density, core, _SEVERAL_MODES if is_doubtful else None)


def fit_nested(attempts: Attempts, draws: Array | None = None) -> None:
    """Try each partition until one does well."""
    for partition in partitions_to_try(attempts.posterior, attempts.starts[0], attempts.owner):
        with suppress(TooCostly if attempts.best else NoGradient):
            _fit(attempts, partition, draws)
        is_nested = attempts.best is not None and attempts.best.fit.nested is not None
        if (is_nested and attempts.share >= FAIR / 2) or attempts.has_few_beside_groups:
            break


def fit_nested_to_draws(attempts: Attempts) -> None:
    """The same from the user's draws or a pilot run, where the mode was a poor guide."""
    fit_nested(attempts, posterior_draws(attempts))
