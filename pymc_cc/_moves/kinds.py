"""The kinds of index, in the order in which they are tried."""

from pymc_cc._moves.dependent.kind import DependentElements, ElementByElement
from pymc_cc._moves.independent.kind import IndependentElements
from pymc_cc._moves.kind import Kind
from pymc_cc._moves.large_index.kind import LargeIndex
from pymc_cc._moves.listed.kind import TiedSupports
from pymc_cc._moves.local_jumps.kind import LocalJumps
from pymc_cc._moves.small_index.kind import SmallIndex, SmallIndexBesideNuts
from pymc_cc._moves.summed_out.kind import ChainsBesideNuts, SummedOut
from pymc_cc._moves.summed_out.models import ModelsWithLatentStates

KINDS: tuple[type[Kind], ...] = (
    LocalJumps,
    SmallIndex,
    SmallIndexBesideNuts,
    ModelsWithLatentStates,
    TiedSupports,
    SummedOut,
    ChainsBesideNuts,
    IndependentElements,
    ElementByElement,
    LargeIndex,
    DependentElements,
)
