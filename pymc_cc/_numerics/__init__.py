"""Weights, Monte Carlo error, messages and small array helpers. Nothing here knows of PyMC."""

from pymc_cc._numerics.arrays import (
    Array,
    Generator,
    Point,
    element_names,
    log_sum_exp,
    zero_where_undefined,
)
from pymc_cc._numerics.messages import PseudoPriorWarning, UnreliableEstimateWarning, logger, warn
from pymc_cc._numerics.monte_carlo import Summary, block_means, column_chunks, mean_error
from pymc_cc._numerics.progress import FitProgress
from pymc_cc._numerics.sharing import Shared
from pymc_cc._numerics.student import StudentMixture, fit_student, lightest_df, student_log_density
from pymc_cc._numerics.weights import WeightQuality, truncated_weights

__all__ = [
    "Array",
    "FitProgress",
    "Generator",
    "Point",
    "PseudoPriorWarning",
    "Shared",
    "StudentMixture",
    "Summary",
    "UnreliableEstimateWarning",
    "WeightQuality",
    "block_means",
    "column_chunks",
    "element_names",
    "fit_student",
    "lightest_df",
    "log_sum_exp",
    "logger",
    "mean_error",
    "student_log_density",
    "truncated_weights",
    "warn",
    "zero_where_undefined",
]
