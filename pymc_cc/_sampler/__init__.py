"""From a step's options to a plan, from the plan to chains, and from a chain to ``pm.sample``.

All that differs between PyMC 5 and 6 in the contract of a step is in `adapter`.
"""

from pymc_cc._sampler.adapter import StepAdapter
from pymc_cc._sampler.evidence import log_evidence, typical_start
from pymc_cc._sampler.options import Options
from pymc_cc._sampler.plan import make_plan

__all__ = ["Options", "StepAdapter", "log_evidence", "make_plan", "typical_start"]
