"""The kinds of index, in the order in which they are tried."""

from pymc_cc._moves.dependent.kind import DependentElements
from pymc_cc._moves.independent.kind import IndependentElements
from pymc_cc._moves.kind import Kind
from pymc_cc._moves.local_jumps.kind import LocalJumps
from pymc_cc._moves.selection.kind import Selection
from pymc_cc._moves.small_index.kind import SmallIndex, SmallIndexBesideNuts
from pymc_cc._moves.subsets.kind import LargeIndex, TiedSupports
from pymc_cc._moves.summed_out.kind import ChainsBesideNuts, SummedOut
from pymc_cc._moves.summed_out.models import ModelsWithLatentStates

KINDS: tuple[type[Kind], ...] = (
    LocalJumps,
    SmallIndex,
    SmallIndexBesideNuts,
    TiedSupports,
    ModelsWithLatentStates,
    SummedOut,
    ChainsBesideNuts,
    IndependentElements,
    Selection,
    LargeIndex,
    DependentElements,
)
