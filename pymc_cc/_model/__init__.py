"""A PyMC model as this package reads it: its variables, its index and the target density.

The user's model is never changed. Our reading of it, the `ModelGraph`, can be: the logp check drops
any shortcut that disagrees with PyMC, and may move the point at which an angle's circle is cut.

`Target` is the one definition of the posterior. Every move, every fit and `compare` ask it.
"""

from pymc_cc._model.bambi.draws import is_on_bambis_scale, on_bambis_scale, posterior_as_sampled
from pymc_cc._model.bambi.models import (
    AUTOMATIC_PRIORS,
    is_bambi,
    is_bambi_prior,
    is_ordinal,
    predictors_of,
)
from pymc_cc._model.bambi.priors import distributions_of
from pymc_cc._model.bambi.rows import Rows, are_other_rows, partly_changed_columns, row_identities
from pymc_cc._model.bambi.spelling import transforms_in
from pymc_cc._model.bambi.submodels import without_terms
from pymc_cc._model.bambi.terms import Term, read_terms, terms_called
from pymc_cc._model.caveats import caveats_of, checked_caveats
from pymc_cc._model.checks import (
    bad_start_error,
    check_data_defined,
    check_drawable,
    check_index_matters,
    check_priors_proper,
    check_ruled_out,
    impossible_error,
)
from pymc_cc._model.distributions.facts import family
from pymc_cc._model.distributions.measures import Measure, observed_measures, observed_weights
from pymc_cc._model.distributions.priors import is_improper, is_plain
from pymc_cc._model.distributions.supports import is_elementwise
from pymc_cc._model.draws import REMEDY, Draws, in_model_order, read_draws
from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.posterior.cut_prior import (
    as_values,
    cut_parts,
    doubts_about,
    has_fixed_prior,
    prior_neighbours,
)
from pymc_cc._model.posterior.gammas import GammaGraph, as_simplex
from pymc_cc._model.posterior.index import FEW_COUNTS, UNBOUNDED, Index, ever_farther
from pymc_cc._model.posterior.space import Space
from pymc_cc._model.posterior.stacked import StackedGraph, with_loops_stacked
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.pymc_internals import OwnStep, default_transform
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.labelled import in_terms_of
from pymc_cc._model.reading.logp_check import LogpCheck, read_model
from pymc_cc._model.reading.potentials import (
    Reading,
    check_overrides,
    read_potentials,
    variables_read,
)
from pymc_cc._model.reading.rebuild import as_sampled, rebuilt, with_shape
from pymc_cc._model.reading.variables import Parameter, Values
from pymc_cc._model.rivals import Rival, observed_data, same_values
from pymc_cc._model.structure.conditionals import IndependentGiven
from pymc_cc._model.structure.forest import Forest, find_forest
from pymc_cc._model.structure.group_priors import GroupPriors
from pymc_cc._model.structure.group_sums import LabelledTerm, TermsByGroup
from pymc_cc._model.structure.grouped_target import GroupedTarget
from pymc_cc._model.structure.groups import Addends, group_labels, index_labels, label_terms
from pymc_cc._model.structure.indicator_prior import PriorTables
from pymc_cc._model.structure.latent_field import LinearPredictors, Predictors, linear_effects
from pymc_cc._model.structure.marginal import Given, Marginal, Summed
from pymc_cc._model.structure.one_vector import added_by_group, vector_of, with_inputs
from pymc_cc._model.structure.ownership import (
    choose_block,
    choose_local_block,
    connected,
    tied_block,
)
from pymc_cc._model.structure.regression import NotRegression, Regression
from pymc_cc._model.structure.small_groups import NO_GROUP, DensityByGroup, find_small_groups
from pymc_cc._model.structure.strata import FAR, LIKELY, NEAR, Strata
from pymc_cc._model.trace_size import check_trace_fits
from pymc_cc._model.units import Units, units_of_variable

__all__ = [
    "AUTOMATIC_PRIORS",
    "FAR",
    "FEW_COUNTS",
    "LIKELY",
    "NEAR",
    "NO_GROUP",
    "REMEDY",
    "UNBOUNDED",
    "Addends",
    "Conditional",
    "DensityByGroup",
    "Draws",
    "Forest",
    "GammaGraph",
    "Given",
    "GroupPriors",
    "GroupedTarget",
    "IndependentGiven",
    "Index",
    "LabelledTerm",
    "LinearPredictors",
    "LogpCheck",
    "Marginal",
    "Measure",
    "ModelGraph",
    "NotRegression",
    "OwnStep",
    "Parameter",
    "PointFunction",
    "Predictors",
    "PriorTables",
    "Reading",
    "Regression",
    "Rival",
    "Rows",
    "Space",
    "StackedGraph",
    "Strata",
    "Summed",
    "Target",
    "Term",
    "TermsByGroup",
    "Units",
    "Values",
    "added_by_group",
    "are_other_rows",
    "as_sampled",
    "as_simplex",
    "as_values",
    "bad_start_error",
    "caveats_of",
    "check_data_defined",
    "check_drawable",
    "check_index_matters",
    "check_overrides",
    "check_priors_proper",
    "check_ruled_out",
    "check_trace_fits",
    "checked_caveats",
    "choose_block",
    "choose_local_block",
    "connected",
    "cut_parts",
    "default_transform",
    "distributions_of",
    "doubts_about",
    "ever_farther",
    "family",
    "find_forest",
    "find_small_groups",
    "group_labels",
    "has_fixed_prior",
    "impossible_error",
    "in_model_order",
    "in_terms_of",
    "index_labels",
    "is_bambi",
    "is_bambi_prior",
    "is_elementwise",
    "is_improper",
    "is_on_bambis_scale",
    "is_ordinal",
    "is_plain",
    "label_terms",
    "linear_effects",
    "observed_data",
    "observed_measures",
    "observed_weights",
    "on_bambis_scale",
    "partly_changed_columns",
    "posterior_as_sampled",
    "predictors_of",
    "prior_neighbours",
    "read_draws",
    "read_model",
    "read_potentials",
    "read_terms",
    "rebuilt",
    "row_identities",
    "same_values",
    "terms_called",
    "tied_block",
    "transforms_in",
    "units_of_variable",
    "variables_read",
    "vector_of",
    "with_inputs",
    "with_loops_stacked",
    "with_shape",
    "without_terms",
]
