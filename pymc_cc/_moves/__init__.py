"""Markov transitions: the Carlin and Chib kernel, the refreshes, and each kind of index.

Every transition here leaves the target invariant.
"""

from pymc_cc._moves.dependent.sweep import SweepMove
from pymc_cc._moves.independent.move import MAX_COMPONENTS, GroupRefresh, IndependentMove
from pymc_cc._moves.kernel import Generator, Move, Proposer, State
from pymc_cc._moves.large_index.anchors import build_table
from pymc_cc._moves.large_index.move import LargeIndexMove
from pymc_cc._moves.large_index.table import IndexProposal, ValueTable
from pymc_cc._moves.neighbourhoods import ever_farther
from pymc_cc._moves.nuts import NutsRefresh
from pymc_cc._moves.proposers import PriorProposer, Strata
from pymc_cc._moves.refresh import (
    ExactConditional,
    IndependenceRefresh,
    Proposal,
    RandomWalkRefresh,
    Refresh,
    UserRefresh,
)
from pymc_cc._moves.small_index.move import AllValuesMove, FittedValuesMove

__all__ = [
    "MAX_COMPONENTS",
    "AllValuesMove",
    "ExactConditional",
    "FittedValuesMove",
    "Generator",
    "GroupRefresh",
    "IndependenceRefresh",
    "IndependentMove",
    "IndexProposal",
    "LargeIndexMove",
    "Move",
    "NutsRefresh",
    "PriorProposer",
    "Proposal",
    "Proposer",
    "RandomWalkRefresh",
    "Refresh",
    "State",
    "Strata",
    "SweepMove",
    "UserRefresh",
    "ValueTable",
    "build_table",
    "ever_farther",
]
