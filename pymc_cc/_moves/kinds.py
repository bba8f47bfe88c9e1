"""The kinds of index, in the order in which they are tried."""

from pymc_cc._moves.dependent.kind import DependentElements, ElementByElement
from pymc_cc._moves.independent.kind import IndependentElements
from pymc_cc._moves.kind import Kind
from pymc_cc._moves.large_index.kind import LargeIndex
from pymc_cc._moves.small_index.kind import SmallIndex

KINDS: tuple[type[Kind], ...] = (
    SmallIndex,
    IndependentElements,
    ElementByElement,
    LargeIndex,
    DependentElements,
)
