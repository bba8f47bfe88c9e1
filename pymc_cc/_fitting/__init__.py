"""Pseudo-priors: approximations to a posterior that can be drawn from and weighed.

A fit decides only how even the weights are. It cannot change what they estimate.
"""

from pymc_cc._fitting.attempts import MAX_COST, Purpose, Trial
from pymc_cc._fitting.counts import marginal_for, restratified, strata_of_prior
from pymc_cc._fitting.derivatives import (
    axis_differences,
    axis_offsets,
    central_differences,
    gradient,
    gradient_and_hessian,
    hessian_cost,
)
from pymc_cc._fitting.fit import Fit, typical_states
from pymc_cc._fitting.fitter import FIT_WORK, Fitting, fit_mixture, fit_pseudo_prior, remeasure
from pymc_cc._fitting.laplace import Modes, factor_at, local_factor, maximise
from pymc_cc._fitting.mode_search import NEGLIGIBLE, find_modes
from pymc_cc._fitting.pilot import MAX_PILOT_DIM, Chains, affordable_chains
from pymc_cc._fitting.pseudo_prior import PseudoPrior, TooCostly
from pymc_cc._fitting.saved import QUANTILE_LEVELS, SavedFit, SavedFits
from pymc_cc._fitting.specification import Specification, read_specification
from pymc_cc._fitting.summed_weights import (
    Candidates,
    candidates,
    is_stratified,
    proposals,
    summed_candidates,
    summed_log_weight,
)
from pymc_cc._fitting.undefined import check_defined
from pymc_cc._fitting.user_priors import UserPseudoPrior, user_pseudo_prior

__all__ = [
    "FIT_WORK",
    "MAX_COST",
    "MAX_PILOT_DIM",
    "NEGLIGIBLE",
    "QUANTILE_LEVELS",
    "Candidates",
    "Chains",
    "Fit",
    "Fitting",
    "Modes",
    "PseudoPrior",
    "Purpose",
    "SavedFit",
    "SavedFits",
    "Specification",
    "TooCostly",
    "Trial",
    "UserPseudoPrior",
    "affordable_chains",
    "axis_differences",
    "axis_offsets",
    "candidates",
    "central_differences",
    "check_defined",
    "factor_at",
    "find_modes",
    "fit_mixture",
    "fit_pseudo_prior",
    "gradient",
    "gradient_and_hessian",
    "hessian_cost",
    "is_stratified",
    "local_factor",
    "marginal_for",
    "maximise",
    "proposals",
    "read_specification",
    "remeasure",
    "restratified",
    "strata_of_prior",
    "summed_candidates",
    "summed_log_weight",
    "typical_states",
    "user_pseudo_prior",
]
