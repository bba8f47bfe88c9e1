"""Pseudo-priors and evidence: approximate a posterior, and integrate it by importance sampling.

A fit decides only how even the weights are. It cannot change what they estimate.
"""

from pymc_cc._fitting.derivatives import (
    axis_differences,
    axis_offsets,
    central_differences,
    gradient,
    gradient_and_hessian,
    hessian_cost,
)
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.fitter import fit_pseudo_prior, remeasure
from pymc_cc._fitting.laplace import Modes, local_factor, maximise
from pymc_cc._fitting.mode_search import find_modes
from pymc_cc._fitting.saved import QUANTILE_LEVELS, SavedFit, SavedFits
from pymc_cc._fitting.user_priors import (
    Specification,
    UserPseudoPrior,
    read_specification,
    user_pseudo_prior,
)

__all__ = [
    "QUANTILE_LEVELS",
    "Fit",
    "Modes",
    "SavedFit",
    "SavedFits",
    "Specification",
    "UserPseudoPrior",
    "axis_differences",
    "axis_offsets",
    "central_differences",
    "find_modes",
    "fit_pseudo_prior",
    "gradient",
    "gradient_and_hessian",
    "hessian_cost",
    "local_factor",
    "maximise",
    "read_specification",
    "remeasure",
    "user_pseudo_prior",
]
