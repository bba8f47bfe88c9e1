"""Reading a finished run: the sampler statistics, and the verdict on them.

The steps write these statistics and the public functions read them, so both import from here.
"""

from pymc_cc._results.elements import codes_in_model, positions_by_labels
from pymc_cc._results.groups import SAMPLE_DIMS, groups_of, result_like, with_sample_dims
from pymc_cc._results.odds import posterior_odds
from pymc_cc._results.probabilities import frequencies, sharing_probabilities, value_probabilities
from pymc_cc._results.problem import Problem, describe
from pymc_cc._results.run import GIVEN_ATTRIBUTE, NAMES_ATTRIBUTE, IndexRun, name_of
from pymc_cc._results.statistics import (
    CHANCE,
    CHANGED,
    COMMON,
    DIVERGENT,
    LOG_PRIOR,
    OTHER_CHANGED,
    POOR_FIT,
    RESIZED,
    TAG,
    chance_statistics,
    prefix,
)
from pymc_cc._results.step_checks import run_problems, weight_qualities
from pymc_cc._results.tables import (
    estimates_by_chain,
    standing_still,
    transition_counts,
    weight_table,
)
from pymc_cc._results.verdict import Verdict, find_problems, repeated_chains
from pymc_cc._results.weights import WeightRecord, key_of, weight_statistics

__all__ = [
    "CHANCE",
    "CHANGED",
    "COMMON",
    "DIVERGENT",
    "GIVEN_ATTRIBUTE",
    "LOG_PRIOR",
    "NAMES_ATTRIBUTE",
    "OTHER_CHANGED",
    "POOR_FIT",
    "RESIZED",
    "SAMPLE_DIMS",
    "TAG",
    "IndexRun",
    "Problem",
    "Verdict",
    "WeightRecord",
    "chance_statistics",
    "codes_in_model",
    "describe",
    "estimates_by_chain",
    "find_problems",
    "frequencies",
    "groups_of",
    "key_of",
    "name_of",
    "positions_by_labels",
    "posterior_odds",
    "prefix",
    "repeated_chains",
    "result_like",
    "run_problems",
    "sharing_probabilities",
    "standing_still",
    "transition_counts",
    "value_probabilities",
    "weight_qualities",
    "weight_statistics",
    "weight_table",
    "with_sample_dims",
]
