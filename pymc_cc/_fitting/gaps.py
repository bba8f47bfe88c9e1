"""Cover the places that a pseudo-prior hardly reaches, such as the ends of a curved ridge.

Its own draws cannot show such a gap: their weights look even until one of them lands there.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_cc._fitting.attempts import Attempts
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.pilot import Chains, affordable_chains, work_of_a_move
from pymc_cc._model import Conditional
from pymc_cc._numerics import SECOND, Array, Generator, StudentMixture, fit_student

_GAP = np.log(30.0)  # how far the posterior density must exceed the pseudo-prior's
_MAX_PATCHES = 24  # each makes every later draw dearer
_PATCH_WEIGHT = 0.006  # all the patches together take at most a seventh of the draws
_MAX_DIM = 30  # beyond this, nearly every point of a hot chain would be a gap
_MAX_PARAMETERS = 200  # the chains move the effects too
_N_CHAINS, _N_POINTS = 128, 5000  # many short chains reach more ends than a few long ones
_MAX_ROUNDS, _MOST_WORK = 3, 2.5 * SECOND
_WINDOWS = (15, 50)  # iterations of the hot chains


def patch_around(centre: Array, points: Array, factor: Array, n_near: int) -> StudentMixture:
    """Fit one component to the points nearest the centre, in a metric that is learnt from them."""
    n_near = min(len(points), n_near)
    for _ in range(2):
        distance = (np.linalg.solve(factor, (points - centre).T) ** 2).sum(0)
        local = fit_student(points[np.argsort(distance)[:n_near]], np.full(n_near, 1 / n_near))
        factor = local.factor[0]
    return StudentMixture.single((centre + local.location[0]) / 2, 1.2 * factor, 4.0)


def _patched(fit: Fit, posterior: Conditional, points: Array, rng: Generator) -> Fit | None:
    """Add a component at each gap among the points, the worst first; None if there is no gap."""
    points, log_evidence = fit.folded(points), fit.quality.log_mean - math.log(fit.n_images)
    if fit.nested is None:
        log_posterior = posterior.log_density(points) - log_evidence
    else:
        points = points[:, fit.nested.is_hyper]
        log_posterior = fit.nested.candidates(points, rng)[1] - log_evidence
    covered = fit.mixture.log_density(points)
    points, log_jacobian = fit.mixture.unmapped(points)
    log_posterior, covered = log_posterior - log_jacobian, covered - log_jacobian
    metric = np.diag(np.ptp(np.quantile(points, [0.1, 0.9], 0), axis=0) + 1e-12)
    patches: list[StudentMixture] = []
    while len(patches) < _MAX_PATCHES:
        worst = np.argmax(log_posterior - covered)
        if not log_posterior[worst] - covered[worst] > _GAP:
            break
        patch = patch_around(points[worst], points, metric, 20 + 15 * posterior.dim)
        patches.append(patch * _PATCH_WEIGHT)
        covered = np.logaddexp(covered, patches[-1].log_density(points))
        covered[worst] = np.inf
    if not patches:
        return None
    return replace(fit, mixture=sum(patches, fit.mixture * (1 - _PATCH_WEIGHT * len(patches))))


def fill_gaps(attempts: Attempts) -> None:
    """Send hot chains out from the fit's draws, and cover the places that only they reach."""
    posterior, rng, best = attempts.posterior, attempts.rng, attempts.best
    assert best is not None
    if not (1 < best.fit.mixture.dim <= _MAX_DIM and posterior.dim <= _MAX_PARAMETERS):
        return
    n, temperature = affordable_chains(posterior, _N_CHAINS), 1 + 2 / np.sqrt(posterior.dim)
    work = sum(_WINDOWS) * work_of_a_move(posterior, best.x[:n])
    for _ in range(min(int(_MOST_WORK / work), _MAX_ROUNDS)):
        starts = best.resample(n, rng)
        scale = starts.std(0) + 1e-12
        # The heaviest draws lie at the edges of the gaps.
        heaviest = np.argsort(-best.log_weights)[: n // 2]
        starts[: len(heaviest)] = best.x[heaviest]
        points = Chains(posterior, starts, scale, rng, temperature).adapt(_WINDOWS)
        points = rng.permutation(np.unique(points, axis=0))
        fit = _patched(
            best.fit, posterior, points[: attempts.affordable_draws(best.fit, _N_POINTS)], rng
        )
        if fit is None or not (trial := attempts.measure(fit)).share:
            break
        # Patches cost a little of the share, and are worth it.
        attempts.best = best = trial
