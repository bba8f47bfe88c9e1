"""Carlin and Chib step methods for PyMC, with nothing to tune."""

from pymc_cc._moves import ExactConditional, Proposal
from pymc_cc._numerics import PseudoPriorWarning, UnreliableEstimateWarning
from pymc_cc.bayes_factors import BayesFactor, bayes_factor
from pymc_cc.comparison import Comparison, compare
from pymc_cc.diagnostics import Diagnosis, diagnose
from pymc_cc.estimates import (
    allocation_probabilities,
    draws_given,
    inclusion_probabilities,
    model_probabilities,
    most_probable_models,
)
from pymc_cc.plots import (
    plot_probabilities,
    plot_pseudo_priors,
    plot_running_estimates,
    plot_transitions,
)
from pymc_cc.pseudo_priors import PseudoPriors
from pymc_cc.steps import CarlinChibStep, FrozenCCStep, IndexGibbsStep

__version__ = "0.2.0"

__all__ = [
    "BayesFactor",
    "CarlinChibStep",
    "Comparison",
    "Diagnosis",
    "ExactConditional",
    "FrozenCCStep",
    "IndexGibbsStep",
    "Proposal",
    "PseudoPriorWarning",
    "PseudoPriors",
    "UnreliableEstimateWarning",
    "allocation_probabilities",
    "bayes_factor",
    "compare",
    "diagnose",
    "draws_given",
    "inclusion_probabilities",
    "model_probabilities",
    "most_probable_models",
    "plot_probabilities",
    "plot_pseudo_priors",
    "plot_running_estimates",
    "plot_transitions",
]
