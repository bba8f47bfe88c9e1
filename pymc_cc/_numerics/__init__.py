"""Weights, Monte Carlo error and small array helpers. Nothing here knows of PyMC."""

from pymc_cc._numerics.arrays import (
    Array,
    Generator,
    Point,
    element_names,
    log_sum_exp,
    zero_where_undefined,
)
from pymc_cc._numerics.bridge_sampling import Bridge, bridge
from pymc_cc._numerics.integrator import leapfrog, straight_drift
from pymc_cc._numerics.lattice import logits_of, shifted_logits, skew_logistic
from pymc_cc._numerics.margins import Margins
from pymc_cc._numerics.monte_carlo import Summary, block_means, column_chunks, mean_error
from pymc_cc._numerics.numba_cache import compiled
from pymc_cc._numerics.sharing import Shared
from pymc_cc._numerics.sparse.cholesky import CholeskyFactors
from pymc_cc._numerics.sparse.normal_equations import NormalEquations
from pymc_cc._numerics.sparse.patterns import (
    Pattern,
    colours_of,
    column_colours,
    find_pattern,
    pattern_of,
    product_pattern,
    row_of_entries,
)
from pymc_cc._numerics.student import (
    RoundNoise,
    StudentMixture,
    fit_copula,
    fit_student,
    lightest_df,
    student_log_density,
)
from pymc_cc._numerics.warp import Bend, Warp
from pymc_cc._numerics.weights import WeightQuality, pick_columns, robust_spread, truncated_weights
from pymc_cc._numerics.work import SECOND, Budget, rounds, spend

__all__ = [
    "SECOND",
    "Array",
    "Bend",
    "Bridge",
    "Budget",
    "CholeskyFactors",
    "Generator",
    "Margins",
    "NormalEquations",
    "Pattern",
    "Point",
    "RoundNoise",
    "Shared",
    "StudentMixture",
    "Summary",
    "Warp",
    "WeightQuality",
    "block_means",
    "bridge",
    "colours_of",
    "column_chunks",
    "column_colours",
    "compiled",
    "element_names",
    "find_pattern",
    "fit_copula",
    "fit_student",
    "leapfrog",
    "lightest_df",
    "log_sum_exp",
    "logits_of",
    "mean_error",
    "pattern_of",
    "pick_columns",
    "product_pattern",
    "robust_spread",
    "rounds",
    "row_of_entries",
    "shifted_logits",
    "skew_logistic",
    "spend",
    "straight_drift",
    "student_log_density",
    "truncated_weights",
    "zero_where_undefined",
]
