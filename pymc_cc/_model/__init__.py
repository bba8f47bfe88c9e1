"""A PyMC model, read once and never changed: its variables, its index and the target density.

`Target` is the one definition of the posterior. Every move, every fit and `compare` ask it.
"""

from pymc_cc._model.checks import (
    bad_start_error,
    check_data_defined,
    check_drawable,
    check_index_matters,
    check_priors_proper,
    check_ruled_out,
    impossible_error,
)
from pymc_cc._model.comparable import check_comparable
from pymc_cc._model.conditional import Conditional
from pymc_cc._model.density import terms_for
from pymc_cc._model.forest import Forest, find_forest
from pymc_cc._model.graph import ModelGraph, PointFunction
from pymc_cc._model.groups import GroupedTarget, LabelledTerm, group_labels, label_terms
from pymc_cc._model.index import UNBOUNDED, Index
from pymc_cc._model.ownership import choose_block, choose_local_block, connected
from pymc_cc._model.prior_odds import log_prior_odds
from pymc_cc._model.pymc_internals import StepWithProgress, replace_nuts_density
from pymc_cc._model.tables import TermTable
from pymc_cc._model.target import Target
from pymc_cc._model.variables import Parameter, Values

__all__ = [
    "UNBOUNDED",
    "Conditional",
    "Forest",
    "GroupedTarget",
    "Index",
    "LabelledTerm",
    "ModelGraph",
    "Parameter",
    "PointFunction",
    "StepWithProgress",
    "Target",
    "TermTable",
    "Values",
    "bad_start_error",
    "check_comparable",
    "check_data_defined",
    "check_drawable",
    "check_index_matters",
    "check_priors_proper",
    "check_ruled_out",
    "choose_block",
    "choose_local_block",
    "connected",
    "find_forest",
    "group_labels",
    "impossible_error",
    "label_terms",
    "log_prior_odds",
    "replace_nuts_density",
    "terms_for",
]
