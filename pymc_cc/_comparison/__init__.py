"""Many models at once: whether they can be compared, the work on them, and averages over them."""

from pymc_cc._comparison.categories import common_codes
from pymc_cc._comparison.effect import COLUMNS, Effect
from pymc_cc._comparison.effects_across_models import rows_across_models
from pymc_cc._comparison.effects_of_index import rows_of_index
from pymc_cc._comparison.findings import Entry, Findings
from pymc_cc._comparison.flat_priors import check_flat_priors
from pymc_cc._comparison.jobs import Refit, Reweighting
from pymc_cc._comparison.measuring import Measurement, measure_models
from pymc_cc._comparison.new_priors import Priors, describe_variation, priors_by_model
from pymc_cc._comparison.predictions import averaged_predictions
from pymc_cc._comparison.ranking import log_factor, prior_probabilities, ranked_table
from pymc_cc._comparison.same_data import check_same_data
from pymc_cc._comparison.term_sets import TermSets
from pymc_cc._comparison.workers import Outcome, Workers

__all__ = [
    "COLUMNS",
    "Effect",
    "Entry",
    "Findings",
    "Measurement",
    "Outcome",
    "Priors",
    "Refit",
    "Reweighting",
    "TermSets",
    "Workers",
    "averaged_predictions",
    "check_flat_priors",
    "check_same_data",
    "common_codes",
    "describe_variation",
    "log_factor",
    "measure_models",
    "prior_probabilities",
    "priors_by_model",
    "ranked_table",
    "rows_across_models",
    "rows_of_index",
]
