"""Reading a finished run: the sampler statistics, and the verdict on them.

The steps write these statistics and the public functions read them, so both import from here.
"""

from pymc_cc._results.odds import posterior_odds
from pymc_cc._results.run import SAMPLE_DIMS, IndexRun, groups_of, result_like, with_sample_dims
from pymc_cc._results.statistics import (
    CHANCE,
    COMMON,
    OTHER_CHANGED,
    POOR_FIT,
    prefix,
    weight_statistics,
)
from pymc_cc._results.verdict import (
    MIN_MOVE_RATE,
    MIN_SWITCHES,
    Problem,
    describe,
    run_problems,
    weight_qualities,
)

__all__ = [
    "CHANCE",
    "COMMON",
    "MIN_MOVE_RATE",
    "MIN_SWITCHES",
    "OTHER_CHANGED",
    "POOR_FIT",
    "SAMPLE_DIMS",
    "IndexRun",
    "Problem",
    "describe",
    "groups_of",
    "posterior_odds",
    "prefix",
    "result_like",
    "run_problems",
    "weight_qualities",
    "weight_statistics",
    "with_sample_dims",
]
