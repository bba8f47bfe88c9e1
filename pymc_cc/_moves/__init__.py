"""Markov transitions: the Carlin and Chib kernel, the refreshes, and each kind of index.

Every transition here leaves the target invariant.
"""

from pymc_cc._moves.kernel import Move, State
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.kinds import KINDS
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.request import Request, Source
from pymc_cc._moves.small_index.kind import FEW_VALUES
from pymc_cc._moves.small_index.move import AllValuesMove, FittedValuesMove
from pymc_cc._moves.user_refresh import ExactConditional, Proposal, UserRefresh

__all__ = [
    "FEW_VALUES",
    "KINDS",
    "AllValuesMove",
    "ExactConditional",
    "FittedValuesMove",
    "Kind",
    "Move",
    "Proposal",
    "Refresh",
    "Request",
    "Source",
    "State",
    "Unsuitable",
    "UserRefresh",
]
