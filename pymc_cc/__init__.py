"""Carlin and Chib step methods for PyMC, with nothing to tune."""

from pymc_cc._display import PseudoPriorWarning, UnreliableEstimateWarning
from pymc_cc._moves import ExactConditional, Proposal
from pymc_cc._version import VERSION
from pymc_cc.bayes_factors import BayesFactor, bayes_factor
from pymc_cc.comparison import Comparison, compare
from pymc_cc.diagnostics import Diagnosis, diagnose
from pymc_cc.effects import summary
from pymc_cc.estimates import (
    allocation_probabilities,
    coallocation_probabilities,
    draws_given,
    inclusion_probabilities,
    model_probabilities,
    most_probable_models,
    with_names,
)
from pymc_cc.evidences import Evidence, evidence
from pymc_cc.formulas import submodels
from pymc_cc.inclusion import inclusion_bayes_factors
from pymc_cc.plots import (
    plot_effects,
    plot_probabilities,
    plot_pseudo_priors,
    plot_running_estimates,
    plot_sensitivity,
    plot_transitions,
)
from pymc_cc.pseudo_priors import PseudoPriors
from pymc_cc.sensitivity import prior_sensitivity
from pymc_cc.steps import CarlinChibStep, FrozenCCStep, IndexGibbsStep

__version__ = VERSION

__all__ = [
    "BayesFactor",
    "CarlinChibStep",
    "Comparison",
    "Diagnosis",
    "Evidence",
    "ExactConditional",
    "FrozenCCStep",
    "IndexGibbsStep",
    "Proposal",
    "PseudoPriorWarning",
    "PseudoPriors",
    "UnreliableEstimateWarning",
    "allocation_probabilities",
    "bayes_factor",
    "coallocation_probabilities",
    "compare",
    "diagnose",
    "draws_given",
    "evidence",
    "inclusion_bayes_factors",
    "inclusion_probabilities",
    "model_probabilities",
    "most_probable_models",
    "plot_effects",
    "plot_probabilities",
    "plot_pseudo_priors",
    "plot_running_estimates",
    "plot_sensitivity",
    "plot_transitions",
    "prior_sensitivity",
    "submodels",
    "summary",
    "with_names",
]
