"""Carlin and Chib step methods for PyMC, with nothing to tune."""

from pymc_cc._base import PseudoPriorWarning, UnreliableEstimateWarning
from pymc_cc._refresh import ExactConditional, Proposal
from pymc_cc.pseudo_priors import PseudoPriors
from pymc_cc.steps import CarlinChibStep, FrozenCCStep, IndexGibbsStep
