"""Hold the user's draws against our own weighted ones, which do not depend on them."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting import Fit
from pymc_cc._model import REMEDY, Conditional
from pymc_cc._numerics import Array, Generator, Summary

_LEVELS = np.array([0.1, 0.5, 0.9])
_SIGNIFICANT = 5.0  # standard errors; the worst of thousands of coordinates is tested
_MILD_GAP, _GRAVE_GAP = 0.08, 0.25  # in the probability below a quantile
_MILD_R_HAT, _GRAVE_R_HAT = 1.05, 1.5  # slow mixing; chains in different places
_GRAVE_DIVERGENCE = 0.05  # a share of the draws at which a whole region is being missed
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 1.5e8, 100, 4000  # for our own
_MAX_WEIGHED = 500  # draws; enough to show the mild gap


class Complaint(NamedTuple):
    """A reason not to bridge with the user's draws."""

    text: str
    grave: bool
    """Whether the draws are plainly not the posterior, and may have misled the fit."""


class _Weighted(NamedTuple):
    x: Array
    log_weights: Array


def _largest_gap(posterior: Conditional, draws: Array, ours: _Weighted) -> tuple[float, str]:
    """Return the largest significant gap between the two distributions, and where it is."""
    draws = draws[:, :: max(1, draws.shape[0] * draws.shape[1] // _MAX_WEIGHED)]
    logps = posterior.log_density(np.concatenate(draws)).reshape(*draws.shape[:2], 1)
    theirs = np.concatenate([draws, np.maximum(logps, -1e300)], -1)
    x = np.column_stack([ours.x, posterior.log_density(ours.x)])
    weights, quantiles = softmax(ours.log_weights), np.quantile(theirs, _LEVELS, (0, 1))
    gaps = np.abs([weights @ (x <= row) - level for row, level in zip(quantiles, _LEVELS)])
    level, column = np.unravel_index(gaps.argmax(), gaps.shape)
    size = np.nan_to_num(
        Summary.of(theirs[..., [column]] <= quantiles[level, column]).ess[0], nan=1
    )
    error = 0.5 * np.sqrt(weights @ weights + 1 / size)
    if gaps.max() < _SIGNIFICANT * error:
        return 0.0, ""
    return float(gaps.max()), _name_of(posterior, int(column))


def _name_of(posterior: Conditional, column: int) -> str:
    if column == posterior.dim:
        return "the log density"
    return f"'{posterior.names_at([column])[0]}'"


def complaints_about(
    posterior: Conditional, draws: Array, n_divergent: int, fit: Fit, label: str, rng: Generator
) -> list[Complaint]:
    """Say what is wrong with draws by chain. Refuse them if they are not this model's.

    They are judged under the fit's labels, so it does not matter whether the chains switched.
    """
    draws = np.array([fit.folded(chain) for chain in draws])
    n_draws = int(np.clip(_WORK / fit.cost(posterior), _FEWEST_DRAWS, _MOST_DRAWS))
    x, log_weights = fit.candidates(posterior, rng, n_draws)
    found, subject = [], f"The chains given for {label}"
    r_hats = np.nan_to_num(Summary.of(draws).r_hat, posinf=np.inf)
    if (worst := r_hats.max()) > _MILD_R_HAT:
        name = _name_of(posterior, int(r_hats.argmax()))
        text = f"{subject} disagree about {name} (R-hat {worst:.2f})."
        found.append(Complaint(text, worst > _GRAVE_R_HAT))
    if n_divergent:
        grave = n_divergent > _GRAVE_DIVERGENCE * draws[..., 0].size
        found.append(Complaint(f"{subject} have {n_divergent} divergent draws.", grave))
    gap, name = (
        (0.0, "")
        if fit.flaw
        else _largest_gap(posterior, draws, _Weighted(fit.folded(x), log_weights))
    )
    if gap > _MILD_GAP and fit.n_modes > fit.n_images:
        text = f"{subject} miss a mode of {name}, or weigh the modes wrongly."
        found.append(Complaint(text, grave=True))
    elif gap > _GRAVE_GAP and not any(complaint.grave for complaint in found):
        raise ValueError(
            f"The draws given for {label} are not from its posterior: {name} is distributed "
            f"otherwise. They may be prior draws, or from another model or other data. {REMEDY}"
        )
    elif gap > _MILD_GAP:
        found.append(Complaint(f"{subject} do not match its posterior in {name}.", grave=False))
    return found
