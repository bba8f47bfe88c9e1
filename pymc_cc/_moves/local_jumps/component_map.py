"""What compiled code knows of the components, and how it rearranges them.

A state is one vector ``x``: the target's ``z``, then the index, then the conditioning variables.
"""

from typing import NamedTuple

from pymc_cc._moves.compiling import inner
from pymc_cc._moves.local_jumps.symmetries import Symmetries
from pymc_cc._numerics import Array


class ComponentMap(NamedTuple):
    """`Components` describes the first four fields, and `CountedTarget` the next two."""

    columns: Array
    carried: Array
    offset: int
    rank: Array
    lower: Array
    upper: Array
    initial: Array
    shared: Array
    """The coordinates that are always in use."""
    lowest: int
    allowed: Array
    """Whether the prior allows each value from the lowest on. The last stands for all the rest."""
    symmetries: Symmetries


@inner
def count_at(parts: ComponentMap, x: Array) -> int:
    """Return the number of components in use."""
    return min(max(int(x[len(parts.rank)]) + parts.offset, 0), len(parts.columns))


@inner
def is_in_support(parts: ComponentMap, x: Array) -> bool:
    """Tell whether the model may be evaluated."""
    for i in range(len(parts.rank)):
        if not parts.lower[i] <= x[i] < parts.upper[i]:
            return False
    above = int(x[len(parts.rank)]) - parts.lowest
    return above >= 0 and parts.allowed[min(above, len(parts.allowed) - 1)]


@inner
def clear_unused(parts: ComponentMap, x: Array) -> None:
    """Put the unused components at their initial values, so that they cannot matter."""
    count = count_at(parts, x)
    for i in range(len(parts.rank)):
        if parts.rank[i] > count:
            x[i] = parts.initial[i]


@inner
def read(parts: ComponentMap, x: Array, place: int, component: Array) -> None:
    """Copy a component out of a state."""
    for i in range(len(component)):
        component[i] = x[parts.columns[place, i]]


@inner
def write(parts: ComponentMap, x: Array, place: int, component: Array) -> None:
    """Copy a component into a state."""
    for i in range(len(component)):
        x[parts.columns[place, i]] = component[i]


@inner
def trade_places(parts: ComponentMap, x: Array, first: int, second: int, fixed: int) -> None:
    """Exchange two components, but for the column ``fixed``. This keeps volume."""
    for column in range(parts.columns.shape[1]):
        if column != fixed:
            a, b = parts.columns[first, column], parts.columns[second, column]
            x[a], x[b] = x[b], x[a]
    for elements in parts.carried:
        a, b = elements[first], elements[second]
        x[a], x[b] = x[b], x[a]


@inner
def move_component(
    parts: ComponentMap, x: Array, source: int, destination: int, fixed: int
) -> None:
    """Move one component along, and keep the order of the others."""
    step = 1 if destination > source else -1
    for place in range(source, destination, step):
        trade_places(parts, x, place, place + step, fixed)
