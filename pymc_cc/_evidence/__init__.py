"""Integrals of a model: its evidence, the mass of its prior, and both under other priors."""

from pymc_cc._evidence.chain import posterior_chain
from pymc_cc._evidence.estimator import EvidenceEstimator
from pymc_cc._evidence.index_prior import IndexPrior
from pymc_cc._evidence.integral import Estimate, Goal, goal_for
from pymc_cc._evidence.reweighting import Revised, Reweighter, refitted

__all__ = [
    "Estimate",
    "EvidenceEstimator",
    "Goal",
    "IndexPrior",
    "Revised",
    "Reweighter",
    "goal_for",
    "posterior_chain",
    "refitted",
]
