"""From a step's options to a plan, from the plan to chains, and from a chain to ``pm.sample``.

All that differs between PyMC 5 and 6 in the contract of a step is in `adapter`.
"""

from pymc_cc._sampler.adapter import StepAdapter
from pymc_cc._sampler.posteriors import N_CHAINS, sample_posterior

__all__ = ["N_CHAINS", "StepAdapter", "sample_posterior"]
