"""Hold the user's draws against our own weighted ones, which do not depend on them."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting import Trial
from pymc_cc._model import REMEDY, Conditional
from pymc_cc._numerics import Array, Summary

_LEVELS = np.array([0.1, 0.5, 0.9])
_SIGNIFICANT = 5.0  # standard errors; the worst of thousands of coordinates is tested
_MILD_GAP, _GRAVE_GAP = 0.08, 0.25  # in the probability below a quantile
_MILD_R_HAT, _GRAVE_R_HAT = 1.05, 1.5  # slow mixing; chains in different places
_GRAVE_DIVERGENCE = 0.05  # a share of the draws at which a whole region is being missed
_MAX_WEIGHED = 500  # draws; enough to show the mild gap


class Complaint(NamedTuple):
    """A reason not to bridge with the user's draws."""

    text: str
    grave: bool
    """Whether the draws are plainly not the posterior, and may have misled the fit."""


def _largest_gap(posterior: Conditional, draws: Array, trial: Trial) -> tuple[float, str]:
    """Return the largest significant gap between the two distributions, and where it is."""
    draws = draws[:, :: max(1, draws.shape[0] * draws.shape[1] // _MAX_WEIGHED)]
    heights = posterior.log_density(np.concatenate(draws)).reshape(*draws.shape[:2], 1)
    theirs = np.concatenate([draws, np.maximum(heights, -1e300)], -1)
    ours = np.column_stack([trial.x, posterior.log_density(trial.x)])
    weights, quantiles = softmax(trial.log_weights), np.quantile(theirs, _LEVELS, (0, 1))
    gaps = np.abs([weights @ (ours <= row) - level for row, level in zip(quantiles, _LEVELS)])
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
    posterior: Conditional, draws: Array, n_divergent: int, trial: Trial, label: str
) -> list[Complaint]:
    """Say what is wrong with draws by chain. Refuse them if they are not this model's."""
    found, subject = [], f"The chains given for {label}"
    r_hats = np.nan_to_num(Summary.of(draws).r_hat, posinf=np.inf)
    if (worst := r_hats.max()) > _MILD_R_HAT:
        name = _name_of(posterior, int(r_hats.argmax()))
        text = f"{subject} disagree about {name} (R-hat {worst:.2f})."
        found.append(Complaint(text, worst > _GRAVE_R_HAT))
    if n_divergent:
        grave = n_divergent > _GRAVE_DIVERGENCE * draws[..., 0].size
        found.append(Complaint(f"{subject} have {n_divergent} divergent draws.", grave))
    gap, name = (0.0, "") if trial.fit.flaw else _largest_gap(posterior, draws, trial)
    if gap > _MILD_GAP and trial.fit.n_modes > 1:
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
