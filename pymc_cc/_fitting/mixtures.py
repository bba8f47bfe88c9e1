"""Fit a Student-t mixture over all coordinates: to modes, or to a pilot run."""

from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.special import softmax

from pymc_cc._fitting.attempts import EXCELLENT, GOOD, PASSABLE, Attempts, Trial
from pymc_cc._fitting.derivatives import gradient
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.grid_search import search_grid
from pymc_cc._fitting.laplace import Modes
from pymc_cc._fitting.mode_search import MAX_MODES, TOO_MANY_MODES, rare_starts
from pymc_cc._fitting.pilot import Chains, affordable_chains, matched_factor
from pymc_cc._fitting.symmetry.domains import Domain, domain_of_draws
from pymc_cc._numerics import (
    Array,
    Generator,
    StudentMixture,
    fit_student,
    lightest_df,
    rounds,
)

_STILL_FINDING = "the search for its modes was cut short, and there may be more"
_HOPELESS = 0.02  # such draws say too little to refit on
_MAX_SPLIT_SIZE = 1000  # numbers in the components' scale matrices, unless the draws support more
_MAX_SPLIT_COMPONENTS = 16
_MAX_REFITS = 8
_MAX_POOLED = 20_000  # draws
_FEWEST_TO_START = 3  # effective draws; with fewer, the fit may lie down the neck of a funnel
_N_CLUSTERS = (1, 3, 6, 12)
_N_PILOT_CHAINS = 48  # enough to start in every broad mode, and a batch costs little more than one


def mixture_of(modes: Modes, background: StudentMixture | None = None) -> StudentMixture:
    """Put a component on each mode, with a little extra weight on the light ones."""
    df = np.full(len(modes), lightest_df(modes.location.shape[1]))
    weight = 0.9 * softmax(modes.log_mass) + 0.1 * softmax(modes.log_mass / 3)
    mixture = StudentMixture(weight, modes.location, modes.factor, df)
    return mixture if background is None else mixture * (1 - background.weight.sum()) + background


def _pooled(trials: list[Trial]) -> tuple[Array, Array]:
    """Join the draws of all trials, each trial counting for its effective number."""
    x = np.concatenate([trial.hyper for trial in trials])
    weights = np.concatenate([x.weights() * x.fit.quality.n_effective for x in trials])
    kept = np.flatnonzero(weights)[-_MAX_POOLED:]
    return x[kept], weights[kept] / weights[kept].sum()


def _plain(core: StudentMixture) -> Fit:
    return Fit(core.with_defensive_share())


def refine_mixture(
    attempts: Attempts, core: StudentMixture, domain: Domain | None = None
) -> list[Trial]:
    """Refit to all the weighted draws so far while that helps. Each fit is offered."""
    trials = [attempts.offer(replace(_plain(core), domain=domain))]
    for attempt in rounds(_MAX_REFITS if attempts.thorough else 2):
        best = max(trial.share for trial in trials)
        if best >= EXCELLENT or not trials[-1].share or (attempt and attempts.is_ample):
            break
        x, weights = _pooled(trials)
        has_room = core.factor.size <= max(_MAX_SPLIT_SIZE, 0.5 / (weights @ weights))
        splits = attempts.thorough and attempt % 2 == 1 and best < GOOD + 0.1 * (attempt == 1)
        if splits and has_room and len(core.weight) < _MAX_SPLIT_COMPONENTS:
            core = core.split(x, weights).refit(x, weights, 4)
        else:
            core = core.refit(x, weights, 4)
        # The draws lie in the first domain, so every refit must keep it.
        trials.append(attempts.offer(replace(_plain(core), domain=trials[0].fit.domain)))
        patience = 3 if _HOPELESS < best < PASSABLE else 1
        earlier = max(trial.share for trial in trials[:-patience] or trials[:1])
        if attempt >= patience and max(best, trials[-1].share) < 1.05 * earlier:
            break
    return trials


def _refine_modes(attempts: Attempts) -> None:
    modes, findings = attempts.search.modes, attempts.findings
    if len(modes):
        findings.n_modes = len(modes)
        findings.doubt = TOO_MANY_MODES if len(modes) >= MAX_MODES else findings.doubt
        first, *_ = refine_mixture(attempts, mixture_of(modes))
        findings.may_be_curved = first.share < PASSABLE


def fit_to_modes(attempts: Attempts) -> None:
    """Optimise from a few starts, and from posterior draws if there are any."""
    search = attempts.search
    search.begin(attempts.thorough)
    if attempts.draws is not None:
        search.optimise_from(attempts.rng.choice(np.concatenate(attempts.draws), 16))
    # Only as a last resort: in a funnel the highest point lies far down the neck.
    if attempts.posterior.log_density(attempts.starts).max() == -np.inf:
        attempts.starts = search.ends.location[[search.ends.logp.argmax()]]
    if not len(search.modes) and search.ends.logp.max() > -np.inf:
        attempts.offer(_plain(mixture_of(search.ends[[int(search.ends.logp.argmax())]])))
    elif search.is_rugged and attempts.thorough and len(search.modes):
        attempts.offer(_plain(mixture_of(search.modes)))
    else:
        _refine_modes(attempts)


def search_for_modes(attempts: Attempts) -> bool:
    """Optimise from many more starts. Return whether countless modes led to a fit on a grid."""
    search, findings = attempts.search, attempts.findings
    earlier, findings.doubt = findings.doubt, _STILL_FINDING
    has_ended = search.go_on()
    gridded = search_grid(search) if len(search.modes) else None
    findings.doubt = earlier if has_ended else _STILL_FINDING
    if gridded is None:
        return False
    findings.n_modes, findings.used_a_grid, findings.doubt = len(gridded.modes), True, gridded.doubt
    findings.may_be_curved = False
    refine_mixture(attempts, mixture_of(gridded.modes, gridded.background))
    return True


def search_further(attempts: Attempts) -> None:
    """Look for more modes, and fit to all that are known."""
    if not search_for_modes(attempts):
        _refine_modes(attempts)


def optimise_from_heavy_draws(attempts: Attempts) -> None:
    """The heaviest draws point to what the fit has missed."""
    best, before = attempts.best, attempts.search.log_mass
    assert best is not None
    attempts.search.optimise_from(best.x[np.argsort(-best.log_weights)[:8]])
    if attempts.search.log_mass > before + 0.01:
        _refine_modes(attempts)


def _draws_and_their_domain(attempts: Attempts) -> tuple[Array, Domain | None]:
    attempts.findings.has_run_chains = True
    if attempts.draws is None:
        attempts.draws = run_pilot(attempts)[None]
    draws, symmetry = np.concatenate(attempts.draws), attempts.search.symmetry
    domain = domain_of_draws(symmetry, draws) if symmetry.relabellings else None
    return (draws if domain is None else domain.fold(draws)[0]), domain


def posterior_draws(attempts: Attempts) -> Array:
    """Return the user's draws or those of a pilot run, all with the same labels."""
    return _draws_and_their_domain(attempts)[0]


def clusters(x: Array, n_clusters: int, rng: Generator) -> list[Array]:
    """Mark the rows of each cluster that k-means finds."""
    labels, _ = vq(x, kmeans(x, n_clusters, 1, 1e-2, seed=rng)[0])
    return [labels == label for label in np.unique(labels)]


def _along_draws(draws: Array, slopes: Array, n_parts: int, rng: Generator) -> StudentMixture:
    """Cut draws into clusters, and give each a component shaped by its gradients too."""
    # In units of the posterior's narrow sides, so that a long ridge is cut across.
    standard = (draws - draws.mean(0)) * np.quantile(np.abs(slopes), 0.7, 0)
    parts = []
    for rows in clusters(standard, n_parts, rng):
        centre, df = draws[rows].mean(0), lightest_df(draws.shape[1]) / 2
        factor = matched_factor(draws[rows] - centre, slopes[rows] - slopes[rows].mean(0))
        parts.append(StudentMixture.single(centre, factor, df) * rows.mean())
    return sum(parts[1:], parts[0])


def fit_to_draws(attempts: Attempts) -> None:
    """Fit to posterior draws, with as many components as suit those that are held back."""
    posterior = attempts.posterior
    draws, domain = _draws_and_their_domain(attempts)
    is_held = attempts.rng.random(len(draws)) < 0.25
    x, dim = draws[~is_held], posterior.dim
    cores = [fit_student(x, np.full(len(x), 1 / len(x)), 3 if dim <= 4 else 2 * (dim <= 12))]
    slopes = np.nan_to_num(gradient(posterior, x, x.std(0) + 1e-12), posinf=0, neginf=0)
    counts = [n for n in _N_CLUSTERS if 2 * n * dim < len(x) or n == 1]
    cores += [_along_draws(x, slopes, n, attempts.rng) for n in counts]
    best = max(cores, key=lambda core: core.log_density(draws[is_held]).mean())
    refine_mixture(attempts, best, domain=domain)


def run_pilot(attempts: Attempts) -> Array:
    """Run chains from near the initial point and, if there is a fit, from its draws."""
    posterior, rng, best = attempts.posterior, attempts.rng, attempts.best
    n = affordable_chains(posterior, _N_PILOT_CHAINS)
    starts = posterior.base[posterior.free] + rng.uniform(-1, 1, (n, posterior.dim))
    scale = np.ones(posterior.dim)
    if best is not None and best.fit.quality.n_effective > _FEWEST_TO_START:
        n_fitted = n if best.fit.flaw is None else n // 2
        starts[:n_fitted] = best.resample(n_fitted, rng)
        scale = starts.std(0) + 1e-12 if n_fitted == n else scale
    if (lost := ~np.isfinite(posterior.log_density(starts))).any():
        # An optimiser ends on a boundary, where a chain cannot move, so that is the last choice.
        inside = np.vstack([starts[~lost], rare_starts(posterior, rng)])
        inside = inside[np.isfinite(posterior.log_density(inside))]
        starts[lost] = rng.choice(inside, lost.sum()) if len(inside) else attempts.starts[0]
    return Chains(posterior, starts, scale, rng).adapt()
