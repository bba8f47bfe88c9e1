"""Pseudo-priors: approximations to a posterior that can be drawn from and weighed.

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
from pymc_cc._fitting.fit import Fit, typical_states
from pymc_cc._fitting.fitter import MAX_COST, fit_pseudo_prior, remeasure
from pymc_cc._fitting.laplace import Modes, local_factor, maximise
from pymc_cc._fitting.mixtures import mixture_of, refine_mixture
from pymc_cc._fitting.mode_search import draw_starts, extend_modes, find_modes
from pymc_cc._fitting.nested.start import TooCostly
from pymc_cc._fitting.pseudo_prior import PseudoPrior
from pymc_cc._fitting.ranges import marginal_for
from pymc_cc._fitting.saved import QUANTILE_LEVELS, SavedFit, SavedFits
from pymc_cc._fitting.specification import Specification, read_specification
from pymc_cc._fitting.trial import Bench, Trial
from pymc_cc._fitting.undefined import check_defined
from pymc_cc._fitting.user_priors import UserPseudoPrior, user_pseudo_prior

__all__ = [
    "MAX_COST",
    "QUANTILE_LEVELS",
    "Bench",
    "Fit",
    "Modes",
    "PseudoPrior",
    "SavedFit",
    "SavedFits",
    "Specification",
    "TooCostly",
    "Trial",
    "UserPseudoPrior",
    "axis_differences",
    "axis_offsets",
    "central_differences",
    "check_defined",
    "draw_starts",
    "extend_modes",
    "find_modes",
    "fit_pseudo_prior",
    "gradient",
    "gradient_and_hessian",
    "hessian_cost",
    "local_factor",
    "marginal_for",
    "maximise",
    "mixture_of",
    "read_specification",
    "refine_mixture",
    "remeasure",
    "typical_states",
    "user_pseudo_prior",
]
